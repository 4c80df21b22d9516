"""The calibration of all of a model's me() terms, for its own rows and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from calme._calibration.estimators import Shrinkage, Trajectory
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Mismeasured
from calme._core.report import numbers
from calme._core.report.table import Table

Values = Mapping[Expression, Array]


@dataclass(frozen=True, eq=False)
class Calibrator:
    """Trajectories come first. The terms with sd= are then shrunk together, given those."""

    design: Design
    trajectories: Mapping[Mismeasured, Trajectory]
    shrinkage: Shrinkage | None = None

    @property
    def known(self) -> list[Mismeasured]:
        """The terms with a known error SD."""
        return [marked for marked in self.design.mismeasured if marked.sd is not None]

    @property
    def usable(self) -> bool:
        converged = all(np.isfinite(t.bic) for t in self.trajectories.values())
        return converged and (self.shrinkage is None or self.shrinkage.possible)

    def with_shrinkage(self, counts: Array) -> "Calibrator":
        """Fit the terms with sd=, counting subjects as (subjects,) ``counts`` says."""
        if not self.known:
            return self
        design, codes = self.design, self.design.sample.groups.codes
        smoothed = self._smoothed(design.values, codes)
        shrinkage = Shrinkage.fit(
            *self._regression(design.values, design.fixed.values, smoothed),
            np.array([marked.sd for marked in self.known]),
            counts[codes],
        )
        return replace(self, shrinkage=shrinkage)

    def refitted(self, counts: Array) -> "Calibrator":
        """The calibration of a resample of subjects, with the same knots."""
        values, groups = self.design.values, self.design.sample.groups
        trajectories = {
            m: Trajectory.fit(
                t.spline, values[m.variable], values[m.time], groups, counts
            )
            for m, t in self.trajectories.items()
            if m.time is not None
        }
        return replace(self, trajectories=trajectories).with_shrinkage(counts)

    def own(self) -> dict[Expression, Array]:
        """The calibrated values of the design's rows."""
        design = self.design
        return self.apply(
            design.values, design.fixed.values, design.sample.groups.codes
        )

    def apply(
        self, values: Values, fixed: Array, subject: Array
    ) -> dict[Expression, Array]:
        """Calibrate rows with these readings and times, and this fixed matrix.

        ``subject`` is a fitted subject's position, or a negative label for a new one.
        """
        calibrated = self._smoothed(values, subject)
        if self.shrinkage is not None:
            shrunk = self.shrinkage.apply(*self._regression(values, fixed, calibrated))
            calibrated.update(
                zip((m.variable for m in self.known), shrunk.T, strict=True)
            )
        return {m.variable: calibrated[m.variable] for m in self.design.mismeasured}

    def table(self) -> Table:
        """Each term's method, error SD and reliability."""
        rows = []
        for marked in self.design.mismeasured:
            if marked.time is not None and marked in self.trajectories:
                fit = self.trajectories[marked]
                method = f"{_describe(fit)} in {marked.time.label}"
                sd, reliability = fit.error_sd, 1 - fit.error_share
            else:
                assert self.shrinkage is not None
                k, method = self.known.index(marked), "known error SD"
                sd, reliability = (
                    self.shrinkage.error_sd[k],
                    self.shrinkage.reliability[k],
                )
            cells = [numbers.number(sd), numbers.statistic(reliability)]
            rows.append([marked.variable.label, method, *cells])
        return Table("Calibration", ["", "Method", "Error SD", "Reliability"], rows, 2)

    def _smoothed(self, values: Values, subject: Array) -> dict[Expression, Array]:
        smoothed, new = {}, subject < 0
        for marked, fit in self.trajectories.items():
            assert marked.time is not None
            w, time = values[marked.variable], values[marked.time]
            smoothed[marked.variable] = fit.at(time, np.maximum(subject, 0))
            if new.any():
                smoothed[marked.variable][new] = fit.for_new(
                    w[new], time[new], subject[new]
                )
        return smoothed

    def _regression(
        self, values: Values, fixed: Array, smoothed: Values
    ) -> tuple[Array, Array]:
        """The readings with sd=; and the exact covariates, with a cubic in the time."""
        design = self.design
        marked = {m.variable for m in design.mismeasured}
        exact = [bool(f) and marked.isdisjoint(f) for f in design.fixed.factors]
        covariates = [fixed[:, exact], *smoothed.values()]
        for time in dict.fromkeys([design.smooth, *(m.time for m in self.known)]):
            if time is not None:
                fitted = design.values[time]
                t = np.clip((values[time] - fitted.min()) / np.ptp(fitted), 0, 1)
                covariates += [t, t**2, t**3]
        readings = [values[m.variable] for m in self.known]
        return np.column_stack(readings), np.column_stack(covariates)


def _describe(fit: Trajectory) -> str:
    knots = fit.spline.interior
    shape = ("constant", "line", "quadratic", "cubic")[fit.spline.degree]
    return f"subject's {knots}-knot spline" if knots else f"subject's {shape}"
