"""Files, columns, formulas and the builders of study tables. Internal."""
