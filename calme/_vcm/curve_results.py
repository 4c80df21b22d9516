"""The tables of a fit whose coefficients are curves over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.inference.bootstrap import Draws
from calme._core.messages import Notes
from calme._core.results.fit import Fit
from calme._core.results.likelihood import UndefinedError
from calme._core.results.ratios import exponentiated, no_ratios, ratio_name
from calme._vcm.local_limits import LocalLimits
from calme._vcm.resampling import Resampler
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.steps import Steps

if TYPE_CHECKING:
    pass

_LIMITS = ("std_error", "conf_low", "conf_high", "band_low", "band_high")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveFit(Fit):
    """What `CoefficientFit` is to one vector of coefficients, with a row for each time."""

    _design: Design
    _steps: Steps
    _resampler: Resampler | None  #: with the sandwich, the bootstrap that has not run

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
        """The standard errors of `params`; a spline's allow for the bias of smoothing."""
        return self._by_time(self._limits.errors(self._steps.groups.time))

    @property
    def df(self) -> pd.DataFrame:
        """The degrees of freedom of the intervals, like `params`; infinite for local lines."""
        return self._by_time(self._limits.df(self._steps.groups.time))

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom: 2 is a straight line."""
        return pd.Series(self._steps.smoother.edf, self._names)

    @property
    def replicates(self) -> pd.DataFrame:
        """`params` in each replicate that succeeded, in columns by term and time.

        With ``se="sandwich"`` they are drawn when first asked for.
        """
        steps, index = self._steps, self._time_index()
        raw = steps.replicates(self._bootstrap())
        curves = steps.smoother.smooth(raw, index.to_numpy())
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
        """By term, the half-width of the local lines, or of those most like the spline."""
        return pd.Series(self._steps.smoother.bandwidths, self._names, copy=True)

    def curves(
        self, at: float | Sequence[float] | Array | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The coefficients at some times, by default those of `params`.

        ``conf_low`` and ``conf_high`` hold the truth at one time, and ``band_low`` and
        ``band_high`` at all times at once, each with probability about 1 - ``alpha``.
        With ``se="none"`` they are NaN.
        """
        alpha, times = _options.significance(alpha), self._read_times(at)
        estimate = self._steps.at(times)
        limits = np.full((len(_LIMITS), *estimate.shape), np.nan)
        if self._has_errors:
            limits = self._limits.limits(times, estimate, alpha)
        columns = {
            "term": np.repeat(self._names, len(times)),
            "at": np.tile(times, len(self._names)),
            "estimate": estimate.ravel(),
            **dict(zip(_LIMITS, limits.reshape(len(_LIMITS), -1), strict=True)),
        }
        return pd.DataFrame(columns)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """`curves` at the times of `params`: one row for each term and time.

        For a ``log()`` response, ``exponentiate=True`` gives ratios.
        """
        curves = self.curves(alpha=alpha)
        if not _options.flag("exponentiate", exponentiate):
            return curves
        if self._ratio is None:
            raise no_ratios("exponentiate=True")
        return exponentiated(curves).assign(**np.exp(curves[["band_low", "band_high"]]))

    @property
    def _ratio(self) -> str | None:
        return ratio_name(self._design)

    @property
    def _names(self) -> list[str]:
        return list(self._design.fixed.names)

    @property
    def _has_errors(self) -> bool:
        return self._draws is not None or self._resampler is not None

    @cached_property
    def _limits(self) -> SplineLimits | LocalLimits:
        self._require_errors()
        return self._steps.limits(self._draws)

    @cached_property
    def _late_draws(self) -> Draws | None:
        return None if self._resampler is None else self._resampler.draw(Notes())

    def _bootstrap(self) -> Draws:
        return self._late_draws or super()._bootstrap()

    def _require_errors(self) -> None:
        if not self._has_errors:
            raise UndefinedError(
                "This fit has no standard errors. Fit it with se='sandwich' or "
                "se='bootstrap'."
            )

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
