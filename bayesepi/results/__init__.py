"""What users hold: thin faces over `analysis` and `output`."""
