"""Search one column for the labels of summaries that their rows bear out."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.numerals import is_number, plain
from calme._core.data.summaries import (
    Agreement,
    agreement,
    is_plain_label,
    is_total_label,
    statistics_named,
)

#: The most rows of summaries under a table.
FOOT = 30
#: The most `Agreement.chance` that counts: for a label at the foot, for one amid the
#: data, and for one that the data also use as a level.
_AT_FOOT, _AMID_DATA, _AS_LEVEL = 0.05, 0.005, 1e-4
#: After this many labels have proved to be data, the column holds free text.
_MOST_LEVELS = 20
_SAMPLE = 200
#: So many distinct cells are ids or names, and not levels.
_MANY = 8


class SummarySearch:
    """The rows ``found`` to be summaries, and those that remain ``doubtful``.

    ``numbers`` is the table as (rows, columns) of floats. ``known`` rows are no data.
    """

    def __init__(
        self, table: pd.DataFrame, j: int, numbers: np.ndarray, known: list[int]
    ) -> None:
        self.found: list[int] = []
        self.doubtful: list[int] = []
        self._table, self._j, self._numbers = table, j, numbers
        self._cells = table.iloc[:, j].to_numpy(dtype=object)
        codes, distinct = pd.factorize(self._cells)
        is_label = [bool(statistics_named(cell)) for cell in distinct]
        labelled = np.array([*is_label, False])[codes]
        self._copies = Counter(self._cells[labelled])
        #: Whether a word is out of place here, among numbers, ids like P01 or blanks.
        self.has_ids = _has_ids(self._cells[~labelled][:_SAMPLE], self._copies)
        self._levels: set[str] = set()
        self._data = ~labelled
        self._data[known] = False
        if self._data.any():
            foot = self._start_of_foot()
            inner = np.flatnonzero(labelled[:foot])
            for rows in pd.Series(inner).groupby(codes[inner]).indices.values():
                self._judge_inner(inner[rows])
            self._judge_foot(range(foot, len(table)))

    def _start_of_foot(self) -> int:
        """The first of the last rows that have a label, or no id where others have."""
        k, is_full = len(self._cells), not pd.isna(self._cells[:-FOOT]).any()
        while k > max(1, len(self._cells) - FOOT):
            cell = self._cells[k - 1]
            is_blank = pd.isna(cell) and is_full and not pd.isna(self._cells[1])
            lacks_id = self.has_ids and (is_blank or _is_no_id(cell))
            if self._data[k - 1] and not lacks_id:
                break
            k -= 1
        return k

    def _judge_inner(self, rows: np.ndarray) -> None:
        """One label's rows amid the data: subtotals if all agree, and else a level."""
        label = self._cells[rows[0]]
        if self._are_subtotals(rows):
            self.found += rows.tolist()
            return
        if self.has_ids and is_plain_label(label):
            self.doubtful.append(int(rows[0]))
        self._levels.add(label)
        self._data[rows] = True

    def _are_subtotals(self, rows: np.ndarray) -> bool:
        if len(self._levels) > _MOST_LEVELS or (np.diff(rows) == 1).any():
            return False
        chances = []
        for k in rows.tolist():
            result = self._best(k, [self._run_above(k) if k else self._data])
            if not result.holds:
                return False
            chances.append(result.chance)
        follow_others = {*(rows - 1).tolist()} <= {*self.found}
        return follow_others or self._is_enough(min(chances), _AMID_DATA)

    def _judge_foot(self, foot: range) -> None:
        """From the first row that is clearly a summary, the rest of the foot is too."""
        self._data[foot.start :] = False
        for k in foot:
            label = self._cells[k]
            if not statistics_named(label):
                self._data[k] = True
                continue
            result = self._best(k, [self._data, self._run_above(k), *self._groups(k)])
            is_level = self._is_level(label)
            limit = _AS_LEVEL if is_level else _AT_FOOT
            is_clear = result.holds and self._is_enough(result.chance, limit)
            if is_clear or self._is_bare(k):
                self.found += range(k, foot.stop)
                return
            if not is_level and self._stands_out(k, result):
                self.doubtful.append(k)
            self._data[k] = not self.has_ids

    def _is_level(self, label: str) -> bool:
        """Whether the data use this label. A sorted table has a level only at its foot."""
        is_subtotal = label in self._cells[self.found].tolist()
        is_repeated = self._copies[label] > 1 and not (self.has_ids or is_subtotal)
        return is_repeated or label in self._levels

    def _is_enough(self, chance: float, limit: float) -> bool:
        """In place of a first column's id, any agreement is."""
        return chance <= limit or (self.has_ids and self._j == 0)

    def _is_bare(self, k: int) -> bool:
        """A label with no values, as formulas that were never calculated leave."""
        row = self._table.iloc[k]
        return self.has_ids and self._j == 0 and row.count() == 1 < len(row)

    def _stands_out(self, k: int, result: Agreement) -> bool:
        """Whether a label raises a doubt. Max may be a name, and SD a state."""
        label, above = self._cells[k], self._cells[: min(k, _SAMPLE)]
        among_names = len(set(above)) == len(above) >= _MANY
        is_suspect = is_plain_label(label) and (among_names or result.holds)
        return self.has_ids or is_suspect or is_total_label(label)

    def _run_above(self, k: int) -> slice:
        """The nearest unbroken run of data above row ``k``."""
        above = self._data[:k][::-1]
        skipped = int(np.argmax(above))
        length = int(np.argmin(above[skipped:])) or k - skipped
        return slice(k - skipped - length, k - skipped)

    def _groups(self, k: int) -> Iterator[np.ndarray]:
        """In each column of text, the data whose level row ``k`` has or names."""
        cells = [cell for cell in self._table.iloc[k] if isinstance(cell, str)]
        words = {*cells, *re.findall(r"\w+", " ".join(cells))}
        for _, column in self._table.items():
            if column.dtype.kind == "O":
                yield self._data & column.isin(words).to_numpy()

    def _best(self, k: int, groups: list[np.ndarray | slice]) -> Agreement:
        """The best agreement of row ``k`` with any of these groups of rows."""
        row = np.array([_leading_number(cell) for cell in self._table.iloc[k]])
        row[self._j] = np.nan
        statistics = statistics_named(self._cells[k])
        results = [agreement(row, self._numbers[rows], statistics) for rows in groups]
        return max(results, key=lambda result: (result.holds, -result.chance))


def _has_ids(unlabelled: np.ndarray, labels: Counter[str]) -> bool:
    """A few doses, one of them "max", are no ids."""
    cells = [str(cell) for cell in unlabelled[~pd.isna(unlabelled)]]
    if 4 * sum(bool(re.search(r"\d", cell)) for cell in cells) < 3 * len(cells):
        return False
    if len(set(cells)) >= _MANY:
        return True
    stand_alone = max(labels.values()) == 1
    return stand_alone and (len(labels) > 1 or any(map(is_plain_label, labels)))


def _is_no_id(cell: Any) -> bool:
    """Such as Skewness, Q3 or 75%."""
    pattern = r"Q[1-3]|.*%.*|.*[^\W\d]{2}.*\D\W?|[^\W\d]{2}"
    return isinstance(cell, str) and re.fullmatch(pattern, cell) is not None


def _leading_number(cell: Any) -> float:
    """50.3, also from "50.3 (4.6)" or "50,3 ± 4,6". A date is none."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else np.nan
    parts = re.split(r"\s*(?:[(\[±]|\+/?-|\sto\s|(?<=\d)\s*[-–](?!\d+-))", cell)
    return float(plain(parts[0], ".") or plain(parts[0], ",") or "nan")
