"""One module for each suite: its docstring lists the assumptions, and TRIALS breaks them."""
