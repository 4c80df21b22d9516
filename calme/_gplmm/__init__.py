"""`calme.gplmm`: the generalized partially linear mixed model."""
