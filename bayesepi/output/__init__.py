"""Prose, plots, reports and saved fits."""
