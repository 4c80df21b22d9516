"""The correction for a confounder that distorts variables."""
