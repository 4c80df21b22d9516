"""Standard errors and tests: the bootstrap driver and the sandwiches."""
