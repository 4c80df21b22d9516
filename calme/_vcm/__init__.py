"""`calme.vcm`: coefficients that vary with time."""
