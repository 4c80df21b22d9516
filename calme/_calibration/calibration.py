"""The calibration of all of a model's me() terms, as a `Corrected`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from calme._calibration import report
from calme._calibration.reading_fit import ReadingFit
from calme._calibration.trajectory import Trajectory
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.matrices import Matrix
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Mismeasured
from calme._core.inference.stacking import Columns, Dependence
from calme._core.report.table import Table


@dataclass(frozen=True, eq=False, kw_only=True)
class CalibratedColumns(Columns):
    #: Each resample's calibration, or None where it failed.
    calibrations: tuple["Calibration | None", ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Trajectories come first. The other terms are then shrunk together, given those."""

    observed: Design  #: with the readings
    trajectories: Mapping[Mismeasured, Trajectory]
    shrinkage: ReadingFit | None

    @cached_property
    def values(self) -> dict[Expression, Array]:
        """The calibrated (rows,) values of each me() term."""
        values = smoothed_values(self.observed, self.trajectories)
        if self.shrinkage is not None:
            variables = (marked.variable for marked in self.shrinkage.terms)
            values.update(zip(variables, self.shrinkage.shrunk[0], strict=True))
        return {m.variable: values[m.variable] for m in self.observed.mismeasured}

    @cached_property
    def design(self) -> Design:
        """The design, with the calibrated values in its matrices."""
        own = self.observed
        return replace(
            own,
            fixed=self._calibrated(own.fixed),
            random=self._calibrated(own.random) if own.random else None,
        )

    @property
    def roles(self) -> list[str]:
        """The role of each fixed column."""
        return [
            "exact" if self.values.keys().isdisjoint(factors) else "calibrated"
            for factors in self.observed.fixed.factors
        ]

    @cached_property
    def slopes(self) -> list[Array]:
        """For each shrunk term, the fixed columns' (p, rows) derivative in it."""
        fixed, rows = self.design.fixed, self.observed.sample.rows
        return [
            (
                fixed.replacing({marked.variable: np.ones(rows)})
                - fixed.replacing({marked.variable: np.zeros(rows)})
            ).T
            for marked in (self.shrinkage.terms if self.shrinkage else ())
        ]

    def perturbations(self) -> Iterator[tuple["Calibration", "Calibration", Array]]:
        """For each parameter: the calibration with it moved up, and down, and a weight.

        Row i moves any f(calibration) by the sum of (f(up) - f(down)) * weight[i].
        Trajectories count as known.
        """
        for up, down, weight in (
            self.shrinkage.perturbations() if self.shrinkage else ()
        ):
            yield replace(self, shrinkage=up), replace(self, shrinkage=down), weight

    def dependences(self) -> Iterator[Dependence]:
        if self.shrinkage is None:
            return
        changes, weights = [], []
        for up, down, weight in self.shrinkage.perturbations():
            changes.append(up.shrunk[0] - down.shrunk[0])
            weights.append(weight)
        influence = np.array(weights)
        for dx, gradient in zip(self.slopes, np.stack(changes, axis=1), strict=True):
            yield Dependence(dx=dx, dy=None, gradient=gradient, influence=influence)

    def resampled(self, counts: Array) -> "Calibration | None":
        """The calibration under (rows,) ``counts``, with the same knots; None if it fails."""
        design, groups = self.observed, self.observed.sample.groups
        trajectories = {
            m: Trajectory.fit(
                fit.spline,
                design.values[m.variable],
                design.values[m.time],
                groups,
                counts[groups.starts],
            )
            for m, fit in self.trajectories.items()
            if m.time is not None
        }
        if not all(np.isfinite(fit.bic) for fit in trajectories.values()):
            return None
        shrinkage = self.shrinkage
        if shrinkage is not None:
            smoothed = list(smoothed_values(design, trajectories).values())
            shrinkage = shrinkage.resampled(counts, design, smoothed)
            if not shrinkage.model.is_possible:
                return None
        return replace(self, trajectories=trajectories, shrinkage=shrinkage)

    def refit(self, counts: Array) -> CalibratedColumns:
        calibrations = tuple(map(self.resampled, counts))
        designs = [(calibration or self).design for calibration in calibrations]
        no_random = np.empty((0, counts.shape[1]))
        return CalibratedColumns(
            x=np.array([design.fixed.values.T for design in designs]),
            y=np.broadcast_to(self.observed.y, counts.shape),
            z=np.array([d.random.values.T if d.random else no_random for d in designs]),
            valid=np.array([calibration is not None for calibration in calibrations]),
            calibrations=calibrations,
        )

    def facts(self) -> list[tuple[str, str]]:
        """The summary's line on the correction. `table` has the reliabilities."""
        return [("Correction", report.describe(self.observed, self.shrinkage))]

    def table(self) -> Table:
        """Each term's method, error SD and reliability."""
        return report.table(self.observed, self.trajectories, self.shrinkage)

    def by_row(self) -> pd.DataFrame:
        """The calibrated values, a column for each term, on the data's index."""
        sample = self.observed.sample
        columns = {e.label: sample.by_row(v).to_numpy() for e, v in self.values.items()}
        return pd.DataFrame(columns, index=sample.index[sample.used])

    def _calibrated(self, matrix: Matrix) -> Matrix:
        own = {e: v for e, v in self.values.items() if e in matrix.variables}
        if not own:
            return matrix
        return replace(
            matrix, values=matrix.replacing(own), inputs={**matrix.inputs, **own}
        )


def smoothed_values(
    design: Design, trajectories: Mapping[Mismeasured, Trajectory]
) -> dict[Expression, Array]:
    """Each trajectory at the design's rows."""
    return {
        marked.variable: fit.at(design.values[marked.time], design.sample.groups.codes)
        for marked, fit in trajectories.items()
        if marked.time is not None
    }
