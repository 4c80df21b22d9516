"""What the fits of `calme.gplmm` share, whichever method made them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calme._calibration.calibration import Calibration
from calme._calibration.prediction import calibrate_new, with_replicates
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.messages import count, warn
from calme._core.report import sections
from calme._core.report.table import Table
from calme._gplmm import report
from calme._gplmm.curve_results import SmoothFit
from calme._gplmm.curves import FittedCurve


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartiallyLinearFit(SmoothFit):
    """A generalized partially linear mixed model, or without s() a parametric one.

    With subject curves, the last row of `cov_re` is for their height, averaged over the
    rows, and the last column of `random_effects` is each subject's mean departure from
    the population curve at its own rows.
    """

    _calibration: Calibration | None = None
    #: With me() or a confounder: fits a design as it stands, quietly.
    _refit: Callable[[Design], Any] | None = None
    _eta: (
        Array  #: (rows,) with the subjects' effects and curves, and without the offset
    )
    _population_eta: Array  #: (rows,) without the subjects' part either
    #: The factor that undid the flattening by error. Predictions from readings lack it.
    _rescaled: float = 1.0

    @property
    def unadjusted(self) -> "PartiallyLinearFit":
        """The same model with the readings in place of me(); itself, if it has none."""
        return self if self._refit is None else self._uncorrected

    @property
    def calibrated(self) -> pd.DataFrame:
        """The values that replaced the readings, with a column for each me() term."""
        if self._calibration is None:
            return pd.DataFrame(index=self._sample.index[self._sample.used])
        return self._calibration.by_row()

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        scale: str = "response",
        calibrated: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        Parameters
        ----------
        level
            ``"subject"`` adds each known subject's effects and curve. An unseen subject
            gets the ``"population"`` prediction, which sets them to 0.
        scale
            ``"response"`` for the mean, or ``"link"`` for the linear predictor.
        calibrated
            Whether ``new`` holds true values of the me() variables. By default it holds
            readings, which are calibrated: for ``me(x)``, a known subject follows its
            fitted trajectory, and an unseen one a trajectory through its new readings.
        interval, alpha
            ``"confidence"`` for the mean, or ``"prediction"`` for a new response, and one
            minus its level.

        Returns
        -------
        A series; or with ``interval``, a table of ``estimate``, ``std_error``,
        ``conf_low`` and ``conf_high``.
        """
        true = _options.flag("calibrated", calibrated) or self._calibration is None
        if interval is not None:
            new = new if new is None else with_replicates(self._design, as_table(new))
            return self._intervals(
                new, interval, alpha, level=level, scale=scale, undistorted=true
            )
        return self._predicted(new, level, scale, true=true)

    @abstractmethod
    def _curves_on(self, frame: Frame) -> Array:
        """The sum of the population curves, less what `params` holds of it: (rows,)."""

    @abstractmethod
    def _method_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the method."""

    @cached_property
    def _uncorrected(self) -> Any:
        assert self._refit is not None
        return self._refit(self._design)

    @property
    def _unadjusted(self) -> "PartiallyLinearFit | None":
        try:
            return None if self._refit is None else self.unadjusted
        except CalmeError:
            return None

    @property
    def _corrected_design(self) -> Design:
        return self._design if self._calibration is None else self._calibration.design

    def _fitted(self) -> Array:
        eta = self._design.offset + self._eta / self._rescaled
        return self._as_observed(self._design.family.mean(eta))

    def _needed(self, own: bool) -> list[Expression]:
        """The variables that a new row must have."""
        design = self._design
        in_curves = [e for s in design.smooths for e in (s.variable, s.by) if e]
        random = design.random_matrix.variables if own else ()
        return [*design.fixed.variables, *random, *design.offsets, *in_curves]

    def _predicted(self, new: Data, level: str, scale: str, *, true: bool) -> pd.Series:
        """``true`` is whether the variables are free of error and distortion."""
        own = _options.choice("level", level, ["subject", "population"]) == "subject"
        _options.choice("scale", scale, ["response", "link"])
        design, frame = self._design, None
        if new is None:
            eta, offset = self._eta if own else self._population_eta, design.offset
        else:
            table = as_table(new)
            frame, columns = self._new_rows(table, self._needed(own), true)
            if not frame.sample.rows:
                return frame.sample.in_place(np.empty(0))
            eta = self._new_eta(table, frame, columns, own)
            offset = sum(
                (design.variables[e].values(frame) for e in design.offsets), 0 * eta
            )
        eta = offset + (eta if true else eta / self._rescaled)
        values = eta if scale == "link" else design.family.mean(eta)
        values = values if true else self._as_observed(values, frame)
        return frame.sample.in_place(values) if frame else self._sample.by_row(values)

    def _as_observed(self, response: Array, frame: Frame | None = None) -> Array:
        return response

    def _new_rows(
        self, table: pd.DataFrame, needed: list[Expression], true: bool
    ) -> tuple[Frame, Callable[[Matrix], Array]]:
        """The complete rows, and what gives a matrix's corrected columns on them."""
        if self._calibration is None or true:
            frame = prediction_frame(with_replicates(self._design, table), needed)
            return frame, lambda matrix: matrix.on(frame)
        frame, values = calibrate_new(self._calibration, table, needed)
        return frame, lambda matrix: matrix.on(frame, values)

    def _new_eta(
        self,
        table: pd.DataFrame,
        frame: Frame,
        columns: Callable[[Matrix], Array],
        own: bool,
    ) -> Array:
        design = self._corrected_design
        for curve in {c.smooth.variable: c for c in self._curves}.values():
            _warn_outside(curve, design.variables[curve.smooth.variable].values(frame))
        x = columns(design.fixed)[:, design.fixed_columns]
        eta = x @ self._coefficients.estimate + self._curves_on(frame)
        if own:
            subject, effects = self._subjects_of(table, frame.sample)
            z = columns(design.random_matrix)[:, design.random_columns]
            eta += (z * effects[:, : z.shape[1]]).sum(axis=1)
            if design.subject_curve is not None:
                time = design.variables[design.subject_curve.variable].values(frame)
                eta += self._departures(time, subject) * (subject >= 0)
            eta[np.isnan(effects[:, 0])] = np.nan
        return eta

    def _facts(self) -> list[tuple[str, str]]:
        design = self._design
        family = str(design.family)
        family += f"; weights {design.weights.label}" if design.weights else ""
        if design.offsets:
            family += f"; offset {' + '.join(e.label for e in design.offsets)}"
        method, *more = self._method_facts()
        random = "Random", str(design.formula.random)
        return [random, ("Family", family), method, self._data_fact(), *more]

    def _tables(self) -> list[Table]:
        other = self._unadjusted
        beside = ("Unadjusted", other.cov_re, other._free_scale) if other else None
        title = "Variance components"
        if self._design.subject_curve is not None:
            title += f", averaged over {self._design.subject_curve.variable.label}"
        return [
            *(self._fixed_tables() if self._coefficients.names else []),
            *report.curve_tables(self._curves, self._design),
            sections.variance_table(title, self.cov_re, self._free_scale, beside),
            *([self._calibration.table()] if self._calibration else []),
            *self._bootstrap_tables("subjects"),
        ]

    def _fixed_tables(self) -> list[Table]:
        beside = self._unadjusted and self._unadjusted.params.rename("Unadjusted")
        roles = (
            self._calibration and self._calibration.roles[self._design.fixed_columns]
        )
        table = self._coefficient_table("Fixed effects", roles=roles, beside=beside)
        return [table, *self._ratio_sections(beside)]

    @property
    def _free_scale(self) -> float | None:
        return None if self._random.scale_is_fixed else self.scale


def _warn_outside(curve: FittedCurve, time: Array) -> None:
    if outside := int(curve.outside(time).sum()):
        warn(
            f"The new data have {count(outside, 'row')} outside {curve.span}, where "
            f"{curve.smooth.label} was fitted. The curve is held at its nearest end there."
        )
