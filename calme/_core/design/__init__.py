"""From a formula and a table to checked arrays."""
