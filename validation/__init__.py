"""Regenerates docs/validation.md: `python -m validation`, from the top of the repository."""
