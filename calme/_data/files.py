"""Read a file as a table."""

import os

import pandas as pd

from calme._errors import DataError


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            return pd.read_csv(file)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read '{path}': {error}") from None
