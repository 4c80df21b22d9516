"""The ``calme`` command."""
