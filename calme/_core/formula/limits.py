"""Sizes that only a mistake reaches. Each is checked before the work it guards."""

#: Characters in a formula.
MAX_FORMULA_LENGTH = 10_000
#: Brackets inside brackets.
MAX_NESTING = 20
#: Products formed while ``*``, ``:`` and ``**`` are expanded.
MAX_PRODUCTS = 20_000
#: Columns of one design matrix.
MAX_COLUMNS = 1_000
#: Rows times columns of one design matrix; 2 GB of float64.
MAX_CELLS = 250_000_000
#: Random-effect columns. The solver's work grows with the fourth power of this.
MAX_RANDOM_COLUMNS = 20
