"""`calme.lm`: linear regression."""
