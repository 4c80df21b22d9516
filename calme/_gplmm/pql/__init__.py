"""The estimator of Liang (2009): local, then global penalised quasi-likelihood."""
