"""What the fits of `calme.lme` share: their predictions, and parts of the summary."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.report import sections
from calme._core.report.table import Table
from calme._core.results.random_effects import RandomEffectsFit
from calme._core.results.regression import RegressionFit

#: The complete rows of new data, and a function that gives a matrix's columns on them.
NewRows = tuple[Frame, Callable[[Matrix], Array]]


def as_they_are(table: pd.DataFrame, needed: list[Expression]) -> NewRows:
    frame = prediction_frame(table, needed)
    return frame, lambda matrix: matrix.on(frame)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedRows:
    """Rows to predict for. At the population level their effects are zero."""

    frame: Frame
    x: Array
    z: Array
    offset: Array
    effects: Array
    subject: Array  #: each row's position among the fitted subjects, or -1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearMixedFit(RegressionFit, RandomEffectsFit):
    _deletion_effects: Array  #: (p, subjects)

    def _influences(self) -> Array:
        return self._deletion_effects

    def _rows(
        self,
        design: Design,
        new: Data = None,
        level: str = "subject",
        read: Callable[[pd.DataFrame, list[Expression]], NewRows] = as_they_are,
    ) -> MixedRows:
        """The rows of ``design``, or those of ``new`` for its matrices."""
        own = _options.choice("level", level, ["subject", "population"]) == "subject"
        fixed, random = design.matrices
        if new is None:
            subject = self._sample.groups.codes
            return MixedRows(
                frame=design.frame,
                x=fixed.values,
                z=random.values,
                offset=design.offset,
                effects=self._random.effects[subject] * own,
                subject=subject,
            )
        table = as_table(new)
        needed = [*fixed.variables, *(random.variables if own else ()), *design.offsets]
        frame, columns = read(table, needed)
        rows = frame.sample.rows
        z = effects = np.zeros((rows, len(random.names)))
        subject = np.full(rows, -1)
        if own:
            z = columns(random)
            subject, effects = self._subjects_of(table, frame.sample)
        offsets = [design.variables[e].values(frame) for e in design.offsets if rows]
        return MixedRows(
            frame=frame,
            x=columns(fixed),
            z=z,
            offset=sum(offsets, np.zeros(rows)),
            effects=effects,
            subject=subject,
        )

    def _combine(self, rows: MixedRows) -> Array:
        own = (rows.z * rows.effects).sum(axis=1)
        return rows.offset + rows.x @ self._coefficients.estimate + own

    def _label(self, rows: MixedRows, values: Array) -> pd.Series:
        sample = rows.frame.sample
        return (
            sample.by_row(values) if sample is self._sample else sample.in_place(values)
        )

    def _random_fact(self) -> tuple[str, str]:
        return "Random", str(self._design.formula.random)

    def _sample_facts(self) -> list[tuple[str, str]]:
        design = self._design
        facts = [self._data_fact()]
        if design.weights is not None:
            facts.append(("Weights", design.weights.label))
        if design.survey:
            facts.append(("Design", design.survey.description))
        return facts

    def _variance_tables(self, resampled: str = "subjects") -> list[Table]:
        """The variance components beside any unadjusted ones, and then the bootstrap."""
        other = None
        with contextlib.suppress(CalmeError):  # the data as observed may have no fit
            beside = self.unadjusted
            if beside is not self and isinstance(beside, RandomEffectsFit):
                other = ("Unadjusted", beside.cov_re, beside.scale)
        return [
            sections.variance_table(
                "Variance components", self.cov_re, self.scale, other
            ),
            *self._bootstrap_tables("clusters" if self._design.survey else resampled),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistortedMixedFit(LinearMixedFit):
    """A fit with a confounder, by any method."""

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `MixedFit.predict`, from observed values: ``new`` needs the confounders.

        With ``adjusted=True``, predictors and predictions are undistorted, and it does not.
        """
        adjusted = _options.flag("adjusted", adjusted)
        if interval is not None:
            return self._intervals(
                new, interval, alpha, level=level, undistorted=adjusted
            )
        return self._label(*self._predicted(new, level, adjusted))

    @abstractmethod
    def _predicted(
        self, new: Data, level: str, adjusted: bool
    ) -> tuple[MixedRows, Array]:
        """The rows, and their predictions on the undistorted or the observed scale."""

    def _fitted(self) -> Array:
        return self._predicted(None, "subject", False)[1]
