"""Array routines that the models share. They know nothing of formulas."""
