"""The fits of `calme.gplmm` by likelihood, without and with a confounder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix
from calme._core.formula.expressions import Expression
from calme._core.inference.wald import WaldTest
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.coefficients import Coefficients
from calme._core.results.likelihood import CORRECTED, Likelihood, UndefinedError
from calme._distortion.spline.prediction import observed_frame, restored_columns
from calme._distortion.spline.results import RestoredFit
from calme._gplmm.curves import FittedCurve, PenalisedCurve
from calme._gplmm.design import CurveColumns, SubjectColumns
from calme._gplmm.results import PartiallyLinearFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PenalisedFit(PartiallyLinearFit):
    """A fit by likelihood, whose curves are penalised splines."""

    _curves: tuple[PenalisedCurve, ...]
    _columns: CurveColumns
    _subject_columns: SubjectColumns
    _everything: Coefficients  #: `params`, and then the curves' coefficients
    _subject_effects: (
        Array  #: (subjects, q) of the random terms, and then of the curves
    )
    _deletions: Array  #: (p, subjects) how each moves `params`
    _maximum: Likelihood
    _alpha: tuple[float, float] | None  #: with its SE
    _method: str

    @property
    def alpha(self) -> float:
        """The negative binomial's overdispersion: the variance is μ + αμ²."""
        if self._alpha is None:
            raise UndefinedError("Only family='negative_binomial' has an alpha.")
        return self._alpha[0]

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom. A straight line has 1."""
        return pd.Series({curve.name: curve.edf for curve in self._curves}, dtype=float)

    def _likelihood(self) -> Likelihood | str:
        return CORRECTED if self._calibration else self._maximum

    def _influences(self) -> Array:
        return self._deletions

    def _all_coefficients(self) -> Coefficients:
        return self._everything

    def _smooth_columns(self, frame: Frame) -> Array:
        return self._columns.on(frame)

    def _smooth_tests(self) -> dict[str, WaldTest]:
        return {curve.name: curve.test() for curve in self._curves}

    def _curves_on(self, frame: Frame) -> Array:
        return (
            self._columns.on(frame) @ self._everything.estimate[self._columns.first :]
        )

    def _departures(self, time: Array, subject: Array) -> Array:
        own, effects = self._subject_columns, self._subject_effects[subject]
        columns = own.joined(np.empty((len(time), 0)), time)
        shape = effects[..., effects.shape[-1] - columns.shape[1] :]
        return effects[..., 0] + np.einsum("...c,...c->...", columns, shape)

    def _curve_shares(self, curve: FittedCurve) -> Array:
        (term,) = [term for term in self._columns.terms if term.name == curve.name]
        return self._sample.groups.means(term.multiplier(self._design.frame))

    def _method_facts(self) -> list[tuple[str, str]]:
        facts = [("Method", self._method)]
        if self._curves:
            sizes = [f"{c.name} {c.edf:.1f} (k = {c.basis.k})" for c in self._curves]
            facts.append(("Curves' edf", ", ".join(sizes)))
        if self._alpha is not None:
            alpha, error = self._alpha
            value = (
                "{} (SE {})".format(*numbers.with_error(alpha, error)) if alpha else "0"
            )
            facts.append(("Alpha", f"{value}; the variance is mean + alpha * mean^2"))
        if self._calibration is not None:
            facts += self._calibration.facts()
        if self._rescaled != 1:
            reason = "for the error that is left after calibration"
            facts.append(("Rescaled", f"by {self._rescaled:.3f}, {reason}"))
        if isinstance(likelihood := self._likelihood(), Likelihood):
            kind = "restricted " if likelihood.by_ml else ""
            criteria = f"AIC {likelihood.aic:.1f}; BIC {likelihood.bic:.1f}"
            facts.append(
                ("Fit", f"{kind}log-likelihood {likelihood.value:.2f}; {criteria}")
            )
        return facts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestoredPartiallyLinearFit(RestoredFit, PenalisedFit):
    """A fit of `calme.gplmm` with a confounder, by spline restoration."""

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        scale: str = "response",
        calibrated: bool = False,
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `PartiallyLinearFit.predict`, from observed values and the confounders.

        With ``adjusted=True``, predictors and predictions are undistorted, and ``new``
        needs no confounders.
        """
        true = _options.flag("adjusted", adjusted)
        if interval is not None:
            return self._intervals(
                new, interval, alpha, level=level, scale=scale, undistorted=true
            )
        return self._predicted(new, level, scale, true=true)

    def plot(
        self, kind: str | None = None, *, ax: Any = None, **options: Any
    ) -> "Figure":
        """Draw the ``"distortions"``, or a plot of `PartiallyLinearFit.plot`."""
        named = "distortions" if kind is None else str(kind)
        if named == "distortions" and not options:
            return super().plot("distortions", ax=ax)
        return PenalisedFit.plot(self, kind, ax=ax, **options)

    def _new_rows(
        self, table: pd.DataFrame, needed: list[Expression], true: bool
    ) -> tuple[Frame, Callable[[Matrix], Array]]:
        if true:
            return super()._new_rows(table, needed, true)
        frame = observed_frame(self._restoration, table, needed)
        return frame, lambda matrix: restored_columns(self._restoration, matrix, frame)

    def _method_facts(self) -> list[tuple[str, str]]:
        (_, correction), *more = self._restoration_facts()
        return [*super()._method_facts(), ("Correction", correction), *more]

    def _fixed_tables(self) -> list[Table]:
        return self._restored_tables("Fixed effects")
