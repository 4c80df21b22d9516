"""The fits of `calme.cox`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._calibration.results import CalibratedFit
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.design.frame import Frame
from calme._core.messages import count
from calme._core.report.table import Table
from calme._core.results.likelihood import Likelihood
from calme._core.results.outcome import SURVEYED, OutcomeFit
from calme._cox.baseline import Baselines
from calme._cox.report import plot_survival
from calme._distortion.spline.results import RestoredFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Times = float | Sequence[float] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxFit(OutcomeFit):
    """Cox's proportional-hazards model. Its fitted values are the linear predictors."""

    _ties: str
    _baselines: Baselines
    _proportionality: pd.DataFrame
    _martingale: Array  #: (rows,)
    _partial_loglik: float

    @property
    def nevents(self) -> int:
        """The number of events in the rows used."""
        assert self._design.survival is not None
        return int(self._design.survival.event.sum())

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's events minus their expected number."""
        return self._sample.by_row(self._martingale)

    def proportional_hazards_test(self) -> pd.DataFrame:
        """Test whether each term's hazard ratio is constant over time, as R's ``cox.zph``.

        Returns
        -------
        The χ² ``statistic``, its ``df`` and the ``p_value``, by term and for all together.
        """
        return self._proportionality.copy()

    def predict(
        self,
        new: Data = None,
        *,
        times: Times = None,
        scale: str = "link",
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        Parameters
        ----------
        new
            A table; by default, the rows that were fitted.
        times
            The times at which to give each row's chance of having had no event.
        scale
            Without ``times``: ``"link"`` for the log hazard ratio to a row whose
            predictors are all 0, or ``"response"`` for the ratio.
        interval, alpha
            Without ``times``: ``"confidence"``, and one minus its level.

        Returns
        -------
        With ``times``, a table of rows by times. Otherwise a Series; or, with
        ``interval``, a table of estimates, standard errors and limits.
        """
        return self._predicted(new, times, scale, interval, alpha, true_values=True)

    def plot(
        self, kind: str = "survival", *, new: Data = None, ax: Any = None
    ) -> "Figure":
        """Draw the fit, and return the figure.

        ``"survival"`` has a curve for each row of ``new``, named by its index; by default,
        for the mean predictors in each stratum. The other kinds are ``"residuals"``
        (martingale) and ``"influence"``.
        """
        if _options.choice("kind", kind, self._plots) != "survival":
            _options.refuse(f"to the plot of {kind}", new=new)
            return super().plot(kind, ax=ax)
        baselines, time = self._baselines, self._design.response.label
        if new is None:
            labels = [
                label or "At the mean predictors" for label in baselines.strata.labels
            ]
            eta = np.full(len(labels), baselines.reference)
            return plot_survival(
                baselines, eta, np.arange(len(labels)), labels, time, ax
            )
        frame, eta, stratum = self._rows(new, true_values=False, stratified=True)
        return plot_survival(
            baselines, eta, stratum, frame.sample.index[frame.sample.used], time, ax
        )

    @property
    def _plots(self) -> list[str]:
        return ["survival", "residuals", "influence"]

    def _predicted(
        self,
        new: Data,
        times: Times,
        scale: str,
        interval: str | None,
        alpha: float,
        *,
        true_values: bool,
    ) -> Any:
        _options.choice("scale", scale, ["link", "response"])
        if times is None and interval is not None:
            return self._intervals(
                new, interval, alpha, scale=scale, undistorted=true_values
            )
        _options.refuse("to survival at times=", interval=interval)
        frame, eta, stratum = self._rows(
            new, true_values=true_values, stratified=times is not None
        )
        label = self._sample.by_row if new is None else frame.sample.in_place
        if times is None:
            return label(eta if scale == "link" else np.exp(eta))
        at = _options.numbers("times", times)
        self._baselines.check_reach(stratum, at)
        columns = [
            label(column) for column in self._baselines.survival(eta, stratum, at).T
        ]
        table = pd.DataFrame(np.column_stack(columns), columns[0].index)
        return table.set_axis(pd.Index(np.atleast_1d(times), name="time"), axis=1)

    def _rows(
        self, new: Data, *, true_values: bool, stratified: bool
    ) -> tuple[Frame, Array, Array]:
        """The rows to predict for, their linear predictors, and their strata."""
        strata = self._baselines.strata
        if new is None:
            own = np.zeros(self.nobs, np.intp) if strata.codes is None else strata.codes
            return self._design.frame, self._fitted(), own
        others = [variable.expression for variable in strata.variables if stratified]
        frame, eta = self._predictor_on(new, others, true_values=true_values)
        return frame, eta, strata.of_rows(frame) if stratified else np.empty(0, np.intp)

    def _fitted(self) -> Array:
        design = self._corrected_design
        return design.fixed.values[:, 1:] @ self._coefficients.estimate + design.offset

    def _likelihood(self) -> Likelihood | str:
        if self._design.survey:
            return SURVEYED
        size = len(self._coefficients.names)
        return Likelihood(
            value=self._partial_loglik, parameters=size, observations=self.nevents
        )

    def _event_fact(self) -> tuple[str, str]:
        text = f"{count(self.nevents, 'event')}; ties by {self._ties.title()}'s rule"
        strata = len(self._baselines.times)
        return "Events", text + (f"; {strata:,} baseline hazards" if strata > 1 else "")

    def _facts(self) -> list[tuple[str, str]]:
        return [
            self._likelihood_fact("partial likelihood"),
            *self._sample_facts(),
            self._event_fact(),
        ]

    def _tables(self) -> list[Table]:
        return [
            self._coefficient_table("Coefficients"),
            *self._ratio_sections(),
            *self._resampling_tables(),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedCoxFit(RestoredFit, CoxFit):
    """A Cox model of predictors that confounders distort."""

    def predict(
        self,
        new: Data = None,
        *,
        times: Times = None,
        scale: str = "link",
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `CoxFit.predict`, from observed values: ``new`` needs the confounders.

        With ``adjusted=True`` it holds undistorted values, and does not.
        """
        return self._predicted(
            new,
            times,
            scale,
            interval,
            alpha,
            true_values=_options.flag("adjusted", adjusted),
        )

    def _facts(self) -> list[tuple[str, str]]:
        return [*self._restoration_facts(), *self._sample_facts(), self._event_fact()]

    def _tables(self) -> list[Table]:
        return [*self._restored_tables("Coefficients"), *self._resampling_tables()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedCoxFit(CalibratedFit, CoxFit):
    """A Cox model of predictors that are measured with error."""

    def predict(
        self,
        new: Data = None,
        *,
        times: Times = None,
        scale: str = "link",
        calibrated: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `CoxFit.predict`, from readings; with ``calibrated=True``, from true values."""
        calibrated = _options.flag("calibrated", calibrated)
        return self._predicted(
            self._true_values(new),
            times,
            scale,
            interval,
            alpha,
            true_values=calibrated,
        )

    def _facts(self) -> list[tuple[str, str]]:
        return [*self._calibration.facts(), *self._sample_facts(), self._event_fact()]

    def _tables(self) -> list[Table]:
        return [*self._calibrated_tables("Coefficients"), *self._resampling_tables()]
