"""`calme.cox`: proportional hazards, with or without a correction."""
