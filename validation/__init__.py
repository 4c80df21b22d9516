"""Trials of calme's defaults on simulated studies. `python -m validation` runs them."""
