"""The correction for covariates that are measured with error: ``me()``."""
