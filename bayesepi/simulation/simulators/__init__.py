"""Simulators. Each returns a table for its design, with the truth in `attrs["truth"]`."""
