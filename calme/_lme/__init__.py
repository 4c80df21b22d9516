"""`calme.lme`: the linear mixed model."""
