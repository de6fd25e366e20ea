"""Matched and nested case-control studies."""
