"""`calme.glm`: generalized linear models, with or without a correction."""
