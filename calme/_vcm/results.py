"""The fit of `calme.vcm` without a confounder, and what every such fit has."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.ranges import within
from calme._core.design.variables import Variable
from calme._core.errors import CalmeError
from calme._core.inference.bootstrap import Draws
from calme._core.report.canvas import plot_residuals
from calme._core.report.table import Table
from calme._core.results.fit import Fit
from calme._vcm import report
from calme._vcm.inference import Bands
from calme._vcm.smoothing import TimeSmoother
from calme._vcm.time_groups import TimeGroups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIMITS = ("std_error", "conf_low", "conf_high", "band_low", "band_high")
_PLOT_POINTS = 101


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedEstimates:
    """The raw estimates, and the smoother that makes curves of them."""

    description: str  #: step 1, in the summary's words
    time: Variable
    times: Array  #: (rows,)
    groups: TimeGroups
    kept: Array  #: (groups,) True for the T groups that have a raw estimate
    raw: Array  #: (p, T)
    smoother: TimeSmoother
    cross_validated: bool
    safeguards: bool

    @property
    def span(self) -> tuple[float, float]:
        return float(self.groups.lower[0]), float(self.groups.upper[-1])

    def at(self, times: Array) -> Array:
        """The curves: (p, points)."""
        distinct, place = np.unique(times, return_inverse=True)
        return self.smoother.smooth(self.raw, distinct)[:, place]

    def bands(self, draws: Draws) -> Bands:
        replicates = draws.values.reshape(-1, *self.raw.shape)
        degree = 2 if self.safeguards else 1
        return Bands(self.smoother, self.raw, replicates, degree, self.span)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VaryingFit(Fit):
    """Coefficients that are smooth functions of time."""

    _design: Design
    _steps: SmoothedEstimates

    @property
    def params(self) -> pd.DataFrame:
        """The smooth coefficients, with a row for each time and a column for each term."""
        return self._by_time(self._steps.at(self._steps.groups.time))

    @property
    def raw_params(self) -> pd.DataFrame:
        """The estimates of step 1, like `params`; NaN at a time that has none."""
        steps = self._steps
        raw = np.full((len(steps.raw), len(steps.groups)), np.nan)
        raw[:, steps.kept] = steps.raw
        return self._by_time(raw)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`: the replicates' interquartile range / 1.349."""
        return self._by_time(self._bands.errors(self._steps.groups.time))

    @property
    def replicates(self) -> pd.DataFrame:
        """`params` in each replicate that succeeded, in columns by term and time."""
        bands, index = self._bands, self._time_index()
        curves = bands.smoother.smooth(bands.replicates, index.to_numpy())
        return pd.DataFrame(
            curves.reshape(len(curves), -1),
            pd.Index(self._bootstrap().numbers, name="replicate", copy=True),
            pd.MultiIndex.from_product(
                [self._names, index], names=["term", index.name]
            ),
        )

    @property
    def time_groups(self) -> pd.DataFrame:
        """For each time of `params`: the times merged into it, its subjects and rows."""
        groups = self._steps.groups
        columns = {
            "lower": groups.lower,
            "upper": groups.upper,
            "subjects": groups.subjects,
            "rows": groups.groups.sizes,
        }
        return pd.DataFrame(columns, self._time_index(), copy=True)

    @property
    def time_bandwidth(self) -> pd.Series:
        """The half-width of the windows over time, by term."""
        return pd.Series(self._steps.smoother.bandwidths, self._names, copy=True)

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

    def curves(
        self, at: float | Sequence[float] | Array | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The coefficients at some times, by default those of `params`.

        ``conf_low`` and ``conf_high`` hold the truth at one time, and ``band_low`` and
        ``band_high`` at all times at once, each with probability about 1 - ``alpha``.
        Neither is centred on the estimate. With ``se="none"`` they are NaN.
        """
        alpha, times = _options.significance(alpha), self._read_times(at)
        estimate = self._steps.at(times)
        limits = np.full((len(_LIMITS), *estimate.shape), np.nan)
        if self._draws is not None:
            limits = self._bands.limits(times, estimate, alpha)
        columns = {
            "term": np.repeat(self._names, len(times)),
            "at": np.tile(times, len(self._names)),
            "estimate": estimate.ravel(),
            **dict(zip(_LIMITS, limits.reshape(len(_LIMITS), -1), strict=True)),
        }
        return pd.DataFrame(columns)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """`curves` at the times of `params`: one row for each term and time."""
        return self.curves(alpha=alpha)

    def predict(self, new: Data = None) -> pd.Series:
        """Predict for ``new`` data, with NaN where a predictor or the time is missing."""
        if new is None:
            return self.fittedvalues
        frame, x, times = self._read(new)
        return frame.sample.in_place((x.T * self._steps.at(times)).sum(axis=0))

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
            curve), ``"residuals"``, or, with a confounder, ``"distortions"``.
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

    @property
    def _names(self) -> list[str]:
        return list(self._design.fixed.names)

    @property
    def _bands(self) -> Bands:
        return self._steps.bands(self._bootstrap())

    @cached_property
    def _fitted(self) -> Array:
        """The fitted values, in model order: (rows,)."""
        steps = self._steps
        return (self._design.fixed.values.T * steps.at(steps.times)).sum(axis=0)

    def _time_index(self) -> pd.Index:
        return pd.Index(self._steps.groups.time, name=self._steps.time.label, copy=True)

    def _by_time(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.T, self._time_index(), self._names, copy=True)

    def _read_times(self, at: Any) -> Array:
        if at is None:
            return self._steps.groups.time
        given, (first, last) = np.atleast_1d(np.asarray(at, object)), self._steps.span
        times = pd.to_numeric(given.ravel(), errors="coerce").astype(np.float64)
        slack = 1e-9 * (last - first)
        inside = (times >= first - slack) & (times <= last + slack)
        if given.ndim > 1 or not len(times) or not inside.all():
            wrong = given.ravel()[~inside].tolist() or [at]
            raise CalmeError(
                f"at= must be one or more values of '{self._steps.time.label}' within "
                f"the range of the data, {first:g} to {last:g}, not {wrong[0]!r}."
            )
        return times

    def _read(self, new: Data, *others: Variable) -> tuple[Frame, Array, Array]:
        """The complete rows of ``new``, their design matrix, and their times."""
        fixed, time = self._design.fixed, self._steps.time
        needed = [*fixed.variables, *(v.expression for v in (time, *others))]
        frame = prediction_frame(as_table(new), needed)
        times = within(time, frame, *self._steps.span, "The coefficients")
        return frame, fixed.on(frame), times

    def _plot_kinds(self) -> list[str]:
        return ["coefficients", "residuals"]

    def _other_plot(self, kind: str, ax: Any) -> "Figure":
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
        widths = ", ".join(f"{n} {b:.3g}" for n, b in self.time_bandwidth.items())
        weighted = "precision-weighted " if steps.safeguards else ""
        source = ", by cross-validation" if steps.cross_validated else ""
        facts = [
            ("Step 1", steps.description),
            (
                "Step 2",
                f"{weighted}local lines over time (bandwidths: {widths}{source})",
            ),
            ("Safeguards", "on" if steps.safeguards else "off, as published"),
            self._data_fact(),
            ("Times", report.describe_times(self.time_groups)),
        ]
        if self._draws is not None:
            drawn, failed = self._draws.requested, self._draws.failed
            kind = "local-quadratic" if steps.safeguards else "local-linear"
            text = f"{drawn:,} replicates of subjects, {failed:,} failed"
            facts.append(("Bootstrap", f"{text}; limits from {kind} fits"))
        return facts

    def _tables(self) -> list[Table]:
        curves = self._with_unadjusted(report.round_times(*self._steps.span), 0.05)
        return report.curve_tables(curves, self._steps.time.label)
