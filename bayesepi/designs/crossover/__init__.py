"""The designs that compare a person's windows."""
