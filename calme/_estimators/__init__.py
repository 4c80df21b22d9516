"""One module per method: arrays in, a frozen record out."""
