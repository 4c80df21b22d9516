"""Find rows of totals, means and the like, which a fit would take for subjects.

Such a row is known by its label and its values together. A label alone may be a rating
called "Average", and values alone may be change scores that sum to about zero.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.numerals import is_number
from calme._core.data.read_options import Reading
from calme._core.data.rows import row_ranges
from calme._core.data.summaries import is_plain_label, statistics_named
from calme._core.data.summary_search import FOOT, SummarySearch
from calme._core.messages import listing


def summary_rows(
    table: pd.DataFrame, numbers: np.ndarray, reading: Reading
) -> np.ndarray:
    """The positions of the rows to leave out. ``numbers`` are the rows' in the file."""
    found, doubtful = _search(table)
    if doubtful:
        k = min(doubtful)
        label, is_for_an_id = doubtful[k]
        cause = (
            f"row {numbers[k]} is labelled '{label}', but its values do not show whether "
            "it is a summary of other rows."
        )
        _report_doubt(
            cause, numbers[k], reading, is_for_an_id and is_plain_label(label)
        )
    rows = np.array(sorted(found), dtype=int)
    if found:
        labels = dict.fromkeys(found[k] for k in rows if isinstance(found[k], str))
        reading.warn(
            f"left out {row_ranges(numbers[rows])} ({listing(labels)}), which summarized "
            "other rows. To do so without this warning, pass skip_rows= to read_table."
        )
    elif not doubtful:
        _check_unlabelled(table, numbers, reading)
    return rows


def _search(table: pd.DataFrame) -> tuple[dict[int, Any], dict[int, tuple[str, bool]]]:
    """By row: the labels of summaries; and doubtful ones, and if they stand for an id."""
    found: dict[int, Any] = {}
    doubtful: dict[int, tuple[str, bool]] = {}
    labelled = [
        j
        for j, (_, column) in enumerate(table.items())
        if column.dtype.kind == "O"
        and any(map(statistics_named, {*column.iloc[:FOOT], *column.iloc[-FOOT:]}))
    ]
    if not labelled or len(table) < 3:
        return {}, {}
    values = np.array([_numbers(column) for _, column in table.items()]).T
    for j in labelled:
        search = SummarySearch(table, j, values, list(found))
        found |= {k: table.iat[k, j] for k in search.found}
        is_for_an_id = j == 0 and search.has_ids
        doubtful |= {k: (table.iat[k, j], is_for_an_id) for k in search.doubtful}
    return found, {k: doubt for k, doubt in doubtful.items() if k not in found}


def _numbers(column: pd.Series) -> np.ndarray:
    """NaN where a cell is no number."""
    if column.dtype.kind in "iuf":
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    codes, distinct = pd.factorize(column)
    cells = [
        c if isinstance(c, str) or is_number(c) else None for c in distinct.tolist()
    ]
    values = pd.to_numeric(pd.Series([*cells, None], dtype=object), errors="coerce")
    return np.asarray(values.to_numpy(float))[codes]


def _report_doubt(cause: str, number: int, reading: Reading, stop: bool) -> None:
    cure = f"If it is a summary, delete it or pass skip_rows={number} to read_table."
    if stop:
        raise reading.error(
            f"{cause} {cure} If it is data, give it an id like the others."
        )
    reading.warn(f"{cause} It was read as data. {cure}")


def _check_unlabelled(
    table: pd.DataFrame, numbers: np.ndarray, reading: Reading
) -> None:
    """Among the last rows, one whose every amount is the sum of its column above."""
    columns = [column for _, column in table.items()]
    for k in range(max(len(table) - 3, 4), len(table)):
        row = [column.iloc[k] for column in columns]
        amounts = [j for j, cell in enumerate(row) if is_number(cell) and cell > 0]
        sums = [j for j in amounts if _is_total(row[j], columns[j].iloc[:k])]
        # One column, the ids, may be a number that is no sum.
        if sums and len(sums) >= len(amounts) - 1:
            lacks_id = 0 not in amounts and _is_out_of_place(row[0], table.iloc[:k, 0])
            if len(sums) > 1 or (lacks_id and sums == amounts):
                _report_doubt(
                    f"row {numbers[k]} has no label, but looks like the total of the "
                    "rows above.",
                    numbers[k], reading, stop=lacks_id and len(sums) > 1,
                )  # fmt: skip
                return


def _is_total(value: float, above: pd.Series) -> bool:
    """Of at least four amounts, none negative, so that no value of the data is near."""
    for part in (above.iloc[-FOOT:], above):  # the first settles most columns at once
        amounts = np.nan_to_num(_numbers(part))
        with np.errstate(all="ignore"):
            excess = amounts.sum() / value - 1
        if (amounts < 0).any() or not excess <= 1e-4:
            return False
    return bool(excess >= -1e-4 and np.count_nonzero(amounts) > 3)


def _is_out_of_place(cell: Any, above: pd.Series) -> bool:
    """Whether a cell is blank or a word, under cells that are all ids."""
    ids = above.iloc[-FOOT:]
    if ids.isna().any():
        return False
    has_digits = [bool(re.search(r"\d", str(other))) for other in [*ids, cell]]
    return pd.isna(cell) or (all(has_digits[:-1]) and not has_digits[-1])
