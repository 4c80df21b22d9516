"""The fit of `calme.vcm` without a confounder, and what every such fit has."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.ranges import within
from calme._core.design.variables import Variable
from calme._core.errors import CalmeError
from calme._core.report.canvas import plot_residuals
from calme._core.report.diagnostics import plot_quantiles
from calme._core.report.table import Table
from calme._core.results.likelihood import UndefinedError
from calme._core.results.residuals import quantile_residuals
from calme._core.results.term_tests import anova_frame, term_contrasts
from calme._vcm import report
from calme._vcm.curve_results import CurveFit
from calme._vcm.curve_tests import curve_test
from calme._vcm.prediction import interval_columns
from calme._vcm.spline import SplineSmoother
from calme._vcm.spline_limits import SplineLimits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_POINTS = 101


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VaryingFit(CurveFit):
    """Coefficients that are smooth functions of time."""

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values of the rows used, on the data's index and the observed scale."""
        return self._sample.by_row(self._fitted)

    @property
    def resid(self) -> pd.Series:
        """The observed response minus the fitted values."""
        return self._sample.by_row(self._design.y - self._fitted)

    @property
    def unadjusted(self) -> "VaryingFit":
        """The same model without the correction; itself, if it has none."""
        return self

    def predict(
        self, new: Data = None, *, interval: str | None = None, alpha: float = 0.05
    ) -> Any:
        """Predict for ``new`` data, with NaN where a predictor or the time is missing.

        With ``interval="confidence"`` or ``"prediction"``, the result is a table with
        limits of level 1 - ``alpha`` for the mean response, or for a new subject's.
        """
        if interval is not None:
            return self._intervals(new, interval, alpha)
        if new is None:
            return self.fittedvalues
        frame, x, times = self._read(new)
        return frame.sample.in_place((x.T * self._steps.at(times)).sum(axis=0))

    def anova(self, null: str = "zero") -> pd.DataFrame:
        """Test each term's whole curve, with factors as a whole (type III).

        The test is of the raw estimates' level and their linear, quadratic and cubic
        trends over time, so it does not depend on the smoothing.

        Parameters
        ----------
        null
            ``"zero"``: the term has no effect at any time. ``"constant"``: its effect
            does not change with time; then the intercept is tested too.

        Returns
        -------
        pandas.DataFrame
            By term: the F ``statistic``, ``df``, ``df_denominator`` and ``p_value``.

        Examples
        --------
        >>> import calme
        >>> pigs = calme.datasets.load("dietox")
        >>> fit = calme.vcm("weight ~ feed + cu", pigs, time="week", group="id")
        >>> fit.anova()["df"].to_dict()
        {'feed': 4, 'cu': 8}
        """
        constant = _options.choice("null", null, ["zero", "constant"]) == "constant"
        self._require_errors()
        steps, names = self._steps, self._names
        contrasts = term_contrasts(self._design.fixed, names)
        if constant and "Intercept" in names:
            contrasts = {
                "Intercept": np.eye(len(names))[[names.index("Intercept")]],
                **contrasts,
            }
        return anova_frame(
            {
                term: curve_test(rows, steps.raw, steps.covariance, constant=constant)
                for term, rows in contrasts.items()
            }
        )

    def marginal_means(self, *_: Any, **__: Any) -> NoReturn:
        """Not available: use `predict` with ``interval="confidence"``."""
        raise UndefinedError(
            "A varying coefficient model has no one set of means, as they change with "
            "time. Give the times and the predictors' values to .predict(new, "
            "interval='confidence'), with adjusted=True if there is a confounder."
        )

    def contrasts(self, *_: Any, **__: Any) -> NoReturn:
        """Not available: use `curves` and `anova`."""
        raise UndefinedError(
            "In a varying coefficient model, a difference between levels is a curve. "
            ".curves(at=) compares each level with the reference, which C(name, "
            "Treatment(level)) sets, and .anova() tests the factor as a whole."
        )

    def influence(self) -> NoReturn:
        """Not available: use `update` without the subjects in question."""
        raise UndefinedError(
            "A subject moves each curve by a different amount at each time, so there is "
            "no one table of influence. Look at .plot('residuals'), and refit without "
            "the subjects in question by .update(data=)."
        )

    def plot(
        self,
        kind: str = "coefficients",
        *,
        term: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Draw the fit, and return the figure.

        Parameters
        ----------
        kind
            ``"coefficients"`` (raw estimates, curve, interval, band and unadjusted
            curve), ``"residuals"``, ``"quantiles"``, or, with a confounder, ``"distortions"``.
        term
            Draw this coefficient alone.
        alpha
            One minus the level of the interval and the band.
        ax
            The matplotlib axes for a plot of one panel.
        """
        if _options.choice("kind", kind, self._plot_kinds()) != "coefficients":
            _options.refuse(f"to the plot of {kind}", term=term)
            return self._other_plot(kind, ax)
        names = self._names
        terms = names if term is None else [_options.choice("term", term, names)]
        grid = np.linspace(*self._steps.span, _PLOT_POINTS)
        curves = self._with_unadjusted(grid, alpha)
        return report.plot_curves(curves, self.raw_params[terms], alpha, ax)

    @cached_property
    def _fitted(self) -> Array:
        """The fitted values, in model order: (rows,)."""
        steps = self._steps
        return (self._design.fixed.values.T * steps.at(steps.times)).sum(axis=0)

    def _read(self, new: Data, *others: Variable) -> tuple[Frame, Array, Array]:
        """The complete rows of ``new``, their design matrix, and their times."""
        fixed, time = self._design.fixed, self._steps.time
        needed = [*fixed.variables, *(v.expression for v in (time, *others))]
        frame = prediction_frame(as_table(new), needed)
        times = within(time, frame, *self._steps.span, "The coefficients")
        return frame, fixed.on(frame), times

    def _undistorted(self) -> tuple[Array, Array]:
        """The (rows, p) design matrix and the response that the curves describe."""
        return self._design.fixed.values, self._design.y

    def _intervals(self, new: Data, interval: str, alpha: float) -> pd.DataFrame:
        kind = _options.choice("interval", interval, ["confidence", "prediction"])
        alpha, limits, steps = _options.significance(alpha), self._limits, self._steps
        if not isinstance(limits, SplineLimits):
            raise CalmeError(
                "Local lines have no intervals for predictions. Use smoother='spline'."
            )
        residuals = None
        if kind == "prediction":
            x, y = self._undistorted()
            residuals = y - (x.T * steps.at(steps.times)).sum(axis=0)
        label: Callable[[Array], pd.Series]
        if new is None:
            x, times, label = self._undistorted()[0], steps.times, self._sample.by_row
        else:
            frame, x, times = self._read(new)
            label = frame.sample.in_place
        columns = interval_columns(steps, limits, x, times, alpha, residuals)
        table = pd.DataFrame({name: label(v).to_numpy() for name, v in columns.items()})
        return table.set_axis(label(times).index)

    def _likelihood(self) -> str:
        return (
            "A varying coefficient model is fitted time by time, and has no likelihood. "
            "Test its terms with .anova()."
        )

    def _plot_kinds(self) -> list[str]:
        return ["coefficients", "residuals", "quantiles"]

    def _other_plot(self, kind: str, ax: Any) -> "Figure":
        if kind == "quantiles":
            return plot_quantiles(
                *quantile_residuals(self._design, self._fitted, None), ax
            )
        return plot_residuals(self._fitted, self._design.y - self._fitted, ax)

    def _with_unadjusted(self, times: Array, alpha: float) -> pd.DataFrame:
        """`curves`, with the columns ``role`` and ``unadjusted`` if there are such."""
        return self.curves(times, alpha)

    def _comparable(self, alpha: float) -> pd.DataFrame:
        curves = self.curves(report.round_times(*self._steps.span), alpha)
        times = curves["at"].map(report.time_text)
        return curves.assign(
            term=curves["term"] + f" at {self._steps.time.label} = " + times
        )

    def _facts(self) -> list[tuple[str, str]]:
        steps = self._steps
        return [
            ("Step 1", steps.descriptions[0]),
            ("Step 2", steps.descriptions[1]),
            ("Safeguards", "on" if steps.safeguards else "off, as published"),
            self._data_fact(),
            ("Times", report.describe_times(self.time_groups)),
            *self._error_facts(),
        ]

    def _error_facts(self) -> list[tuple[str, str]]:
        if self._draws is None:
            sandwich = (
                "sandwich by subject, with an allowance for smoothing; t intervals"
            )
            return [("SEs", sandwich)] if self._has_errors else []
        drawn, failed = self._draws.requested, self._draws.failed
        kind = "local-quadratic" if self._steps.safeguards else "local-linear"
        limits = f"limits from {kind} fits"
        if isinstance(self._steps.smoother, SplineSmoother):
            limits = "t intervals, with an allowance for smoothing"
        text = f"{drawn:,} replicates of subjects, {failed:,} failed; {limits}"
        return [("Bootstrap", text)]

    def _tables(self) -> list[Table]:
        curves = self._with_unadjusted(report.round_times(*self._steps.span), 0.05)
        return report.curve_tables(curves, self._steps.time.label)
