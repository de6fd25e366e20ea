"""Repeating a simulated study: one replicate, where it runs, what is saved, what is reported."""
