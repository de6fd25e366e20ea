"""One module per study design: check the table, build arrays, name the results. Internal."""
