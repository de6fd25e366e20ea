"""Functions of estimates: ratios, tests, sensitivity, cross-validation and checks."""
