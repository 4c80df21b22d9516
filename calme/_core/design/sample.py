"""Which rows a model uses, and how its arrays map back to the user's table.

Every array downstream is in *model order*: rows grouped by subject, and both sorted as
`ordering` describes.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import id_text, sorting_order
from calme._core.data.rows import Origin, describe_row
from calme._core.numerics.groups import Groups


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in use. Without a subject column, each row is its own group."""

    index: pd.Index  #: labels of all the table's rows
    used: Array  #: (table rows,) True for rows in the model
    order: Array  #: (rows,) position among the used rows of each model row
    groups: Groups
    ids: pd.Index | None  #: the subjects' ids, in model order
    origin: Origin | None = None  #: the file that the table was read from

    @property
    def rows(self) -> int:
        return len(self.order)

    @property
    def dropped(self) -> int:
        return len(self.used) - self.rows

    def describe(self, row: int) -> str:
        """A model row, as the user knows it."""
        return describe_row(self.index[self.used], int(self.order[row]), self.origin)

    def by_row(self, values: Array, name: str | None = None) -> pd.Series:
        """Label one value per model row, in the order of the user's table."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return pd.Series(restored, index=self.index[self.used], name=name)

    def in_place(self, values: Array) -> pd.Series:
        """Like `by_row`, with NaN at the rows that were left out."""
        restored = np.full(len(self.used), np.nan)
        restored[np.flatnonzero(self.used)[self.order]] = values
        return pd.Series(restored, index=self.index)

    def by_subject(self, values: Array, columns: object) -> pd.DataFrame:
        """Label one row of ``values`` per subject, sorted by id."""
        assert self.ids is not None
        table = pd.DataFrame(values, index=self.ids, columns=pd.Index(columns))
        return table.iloc[sorting_order(self.ids)]

    def locate(self, ids: pd.Index) -> Array:
        """The position of each id among the subjects, or -1 for a new one.

        An id that is not found as it is, is looked up by its text: 7 finds "7".
        """
        assert self.ids is not None
        by_value = {subject: k for k, subject in enumerate(self.ids)}
        by_text = {id_text(subject): k for subject, k in by_value.items()}
        found = [by_value.get(i, by_text.get(id_text(i), -1)) for i in ids]
        return np.array(found, dtype=np.intp)
