"""From formulas to design matrices. Internal."""
