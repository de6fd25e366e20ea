"""The waiting time distribution."""
