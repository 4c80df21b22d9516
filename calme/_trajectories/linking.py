"""Join a table of subjects to a table of visits by id, and say who is left out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids, id_text, sorting_order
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
    ids: pd.Index  #: of those in data, by their first numbers

    @property
    def linked_visits(self) -> Array:
        return self.of_visits >= 0

    def subjects_of(self, visits: Sample) -> Array:
        """The numbers of the subjects of some ``visits``, in their model order."""
        first_visits = np.flatnonzero(visits.used)[visits.order[visits.groups.starts]]
        return self.of_visits[first_visits]

    def renumbered(self, order: Array) -> "Link":
        """With the subjects in ``order`` numbered from 0, and all others left out."""
        position = np.full(self.subjects + 1, -1)
        position[order] = np.arange(len(order))
        return replace(
            self, of_rows=position[self.of_rows], of_visits=position[self.of_visits]
        )


def link_tables(
    row_ids: pd.Series,
    rows: Sample,
    visit_ids: pd.Series | None,
    read: Array,
    notes: Notes,
    *,
    keep_unread: bool,
) -> Link:
    """Link the complete ``rows`` to the visits that are ``read``.

    ``visit_ids`` is None if the visits are the rows of the same table.
    """
    codes, ids = as_ids(row_ids)
    of_rows, subjects = np.where(rows.used, codes, -1), len(ids)
    if visit_ids is None:
        of_visits, others, unread = np.where(read, of_rows, -1), ids, "with no readings"
        no_row = ids[:0]
    else:
        visit_codes, others = as_ids(visit_ids)
        partners = match_ids(ids, others, rows)
        of_visits = np.where(read, partners[visit_codes], -1)
        subjects += int((partners < 0).sum())
        seen = np.unique(visit_codes[read])
        no_row = others[seen[partners[seen] < 0]]
        unread = "in data with no visits in long_data"
    has_row, has_visit = (_present(c, len(ids)) for c in (of_rows, of_visits))
    if not (has_row & has_visit).any():
        raise _nobody_in_both(ids, None if visit_ids is None else others)
    if not keep_unread:
        report_dropped(ids[(has_row & ~has_visit)[:-1]], unread, subjects, notes)
        of_rows = np.where(has_visit[of_rows], of_rows, -1)
    report_dropped(no_row, "in long_data with no row in data", subjects, notes)
    return Link(of_rows, np.where(has_row[of_visits], of_visits, -1), subjects, ids)


def _present(codes: Array, subjects: int) -> Array:
    """Whether each subject is among the ``codes``; the last entry, for -1, is False."""
    return np.bincount(codes[codes >= 0], minlength=subjects + 1) > 0


def _nobody_in_both(ids: pd.Index, others: pd.Index | None) -> DataError:
    if others is None:
        return DataError(
            "No row has both a reading and the endpoint and covariates. Repeat those on "
            "all of a subject's rows, or give the readings as long_data=."
        )
    return DataError(
        f"No subject has complete rows in both tables: '{ids.name}' is "
        f"{some_ids(ids)} in data, and {some_ids(others)} in long_data. Write the ids "
        "alike in both."
    )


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
        text = f"Dropped {count(len(ids), 'subject')} {reason} ({some_ids(ids)})."
        report_share(text, len(ids) / subjects, notes)


def report_share(text: str, share: float, notes: Notes) -> None:
    """A note on a small ``share`` of the data, and a warning on a large one."""
    (notes.warn if share > _MANY_DROPPED else notes.add)(text)


def some_ids(ids: pd.Index) -> str:
    return listing(map(id_text, ids[sorting_order(ids)]), most=3)
