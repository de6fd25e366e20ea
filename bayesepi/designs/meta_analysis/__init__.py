"""Evidence from several databases, and from negative controls."""
