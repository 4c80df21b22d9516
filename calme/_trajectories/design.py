"""The design of a joint model: one row for each subject, joined to its visits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.ordering import order_rows
from calme._core.errors import DataError, FormulaError
from calme._core.inference.bootstrap import Draws, Resampling, resample_subjects
from calme._core.messages import Notes, listing
from calme._trajectories.visits import MarkerSet


@dataclass(frozen=True, eq=False, kw_only=True)
class JointDesign(Design):
    """The endpoint's design. Its rows are the subjects, as ``markers`` numbers them."""

    markers: MarkerSet
    names: tuple[str, ...]  #: of the coefficients: the covariates', then the markers'
    group: str  #: the subject column of ``data``
    row_subjects: pd.Series  #: the subject's position, for each used row of ``data``
    dropped: int  #: subjects

    @property
    def covariates(self) -> Array:
        """The columns of the fixed matrix that have a coefficient: (n, p)."""
        return self.fixed.values[:, self.fixed_columns]

    def bootstrap(
        self, statistic: Callable[[Array], Array], resampling: Resampling, notes: Notes
    ) -> Draws:
        """Resample the subjects, in an order that depends on their data alone.

        ``statistic`` takes (replicates, n) counts of them, in this design's order.
        """
        n, events = len(self.y), [self.survival.event] if self.survival else []
        keys = [self.y, *events, *self.fixed.values.T, *self.markers.ranks]
        order = order_rows(keys, n)[0]
        reordered = partial(_reordered, statistic, np.argsort(order))
        return resample_subjects(reordered, n, resampling, notes, cost=40 * n)

    def check(self) -> None:
        """Refuse what no joint model can estimate."""
        if shared := {name for name in self.names if self.names.count(name) > 1}:
            raise FormulaError(
                f"Two coefficients would be named {listing(sorted(shared))}. Rename the column."
            )
        check_enough(len(self.y), len(self.names))
        for visits in self.markers.visits:
            visits.check_error_variance()


def _reordered(
    statistic: Callable[[Array], Array], places: Array, counts: Array
) -> Array:
    return statistic(counts[:, places])


def label_rows(table: pd.DataFrame, row_subjects: Array) -> pd.Series:
    """The subject's position for each used row, on the table's index."""
    used = row_subjects >= 0
    return pd.Series(row_subjects[used], index=table.index[used])


def check_enough(subjects: int, coefficients: int) -> None:
    if subjects <= coefficients + 2:
        raise DataError(
            f"Too few subjects: {subjects:,} can be used, and this model needs at least "
            f"{coefficients + 3}. Use fewer terms."
        )
