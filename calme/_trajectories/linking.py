"""Join a table of subjects to a table of visits by id, and say who is left out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids, id_text, sorting_order
from calme._core.design.frame import Frame
from calme._core.design.sample import Sample
from calme._core.errors import DataError
from calme._core.messages import Notes, count, listing

#: Dropping more than this share of the subjects is a warning, not only a note.
_MANY_DROPPED = 0.25


@dataclass(frozen=True, eq=False)
class Link:
    """A number for the subject of each complete row that has a partner, and else -1."""

    of_rows: Array  #: (rows of data,)
    of_visits: Array  #: (rows of the table of visits,)
    subjects: int  #: in either table, complete or not

    @property
    def linked_visits(self) -> Array:
        return self.of_visits >= 0

    def row_positions(self, visits: Sample) -> Array:
        """Each one's position among the subjects of ``visits``, or -1: (rows of data,)."""
        first_visits = np.flatnonzero(visits.used)[visits.order[visits.groups.starts]]
        position = np.full(self.subjects + 1, -1)
        position[self.of_visits[first_visits]] = np.arange(len(first_visits))
        return position[self.of_rows]


def link_tables(
    row_ids: pd.Series, rows: Frame, visit_ids: pd.Series, visits: Frame, notes: Notes
) -> Link:
    """Link the complete ``rows`` and ``visits``, which are one frame for one table."""
    codes, ids = as_ids(row_ids)
    of_rows = np.where(rows.sample.used, codes, -1)
    if visits is rows:
        return Link(of_rows, of_rows, len(ids))

    visit_codes, others = as_ids(visit_ids)
    partners = match_ids(ids, others, rows.sample)
    of_visits = np.where(visits.sample.used, partners[visit_codes], -1)
    both = np.intersect1d(of_rows[of_rows >= 0], of_visits)
    if not len(both):
        raise DataError(
            f"No subject has complete rows in both tables: '{ids.name}' is "
            f"{_some(ids)} in data, and {_some(others)} in long_data. Write the ids "
            "alike in both."
        )
    subjects = len(ids) + int((partners < 0).sum())
    no_visits = np.setdiff1d(of_rows[of_rows >= 0], both)
    seen = np.unique(visit_codes[visits.sample.used])
    no_row = seen[partners[seen] < 0]
    report_dropped(
        ids[no_visits], "in data with no visits in long_data", subjects, notes
    )
    report_dropped(others[no_row], "in long_data with no row in data", subjects, notes)
    of_rows, of_visits = (
        np.where(np.isin(c, both), c, -1) for c in (of_rows, of_visits)
    )
    return Link(of_rows, of_visits, subjects)


def match_ids(known: pd.Index, ids: pd.Index, sample: Sample) -> Array:
    """The position of each id among the ``known``, or -1, as ``sample`` would find it."""
    positions = replace(sample, ids=known).locate(ids)
    repeated = np.flatnonzero(np.bincount(positions + 1)[1:] > 1)
    if len(repeated):
        twins = " and ".join(map(repr, ids[positions == repeated[0]]))
        raise DataError(
            f"Column '{ids.name}' has the ids {twins}, which match one subject in the "
            "other table. Give all ids one type."
        )
    return positions


def report_dropped(ids: pd.Index, reason: str, subjects: int, notes: Notes) -> None:
    if len(ids):
        text = f"Dropped {count(len(ids), 'subject')} {reason} ({_some(ids)})."
        (notes.warn if len(ids) > _MANY_DROPPED * subjects else notes.add)(text)


def _some(ids: pd.Index) -> str:
    return listing(map(id_text, ids[sorting_order(ids)]), most=3)
