"""Write a table of estimates for other programs, with every digit."""

import json
import math

import pandas as pd

#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(table: pd.DataFrame) -> str:
    """CSV, with an apostrophe before any text that a spreadsheet would run."""
    return str(table.map(_inert).to_csv(index=False, lineterminator="\n"))


def as_json(table: pd.DataFrame) -> str:
    """A list with one object for each row. JSON has no NaN, so that is null."""
    rows = [
        {name: _finite_or_none(value) for name, value in row.items()}
        for row in table.to_dict("records")
    ]
    return json.dumps(rows, indent=2, allow_nan=False)


def _inert(cell: object) -> object:
    is_live = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_live else cell


def _finite_or_none(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value
