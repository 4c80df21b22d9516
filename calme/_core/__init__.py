"""What all models share. It imports no correction and no model."""
