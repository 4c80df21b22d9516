"""Where data enter: files and tables become clean pandas columns."""
