"""Standard errors and tests: the sandwich, the bootstrap driver, Wald tests."""
