"""The fit of `calme.joint_cox`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.columns import id_text
from calme._core.data.tables import Data
from calme._core.errors import CalmeError
from calme._core.inference.sandwich import sandwich
from calme._core.messages import count, warn
from calme._core.report import numbers, sections
from calme._core.report.table import Table
from calme._core.results.coefficients import critical_value
from calme._core.results.likelihood import Likelihood, UndefinedError
from calme._joint_cox import prediction
from calme._joint_cox.likelihood import population
from calme._joint_cox.likelihood.estimate import JointMaximum
from calme._joint_cox.report import plot_prediction
from calme._trajectories.plots import plot_trajectories
from calme._trajectories.results import PLOTS, JointFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = {
    "likelihood": "joint likelihood; normal features",
    "conditional": "conditional score",
    "naive": "naive: Cox's model on the last reading, not corrected for its error",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointCoxFit(JointFit):
    """A hazard that depends on the true current value of each marker.

    ``ngroups`` counts the subjects, and ``nobs`` their visits.
    """

    _counted: Array  #: (n,) True for an event that the method could use
    _expected: Array  #: (n,)
    _maximised: Likelihood | None
    _best: JointMaximum | None
    _naive: "JointCoxFit | None"

    @property
    def nevents(self) -> int:
        """The number of events that the method could use."""
        return int(self._counted.sum())

    @property
    def unadjusted(self) -> "JointCoxFit":
        """The naive fit: Cox's model on the last reading, with Efron's rule for ties."""
        return self if self._naive is None else self._naive

    @property
    def fittedvalues(self) -> pd.Series:
        """Each subject's expected events, on every row of ``data`` that was used."""
        return self._by_row(self._expected)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each subject's events minus the fitted values."""
        return self._by_row(self._counted - self._expected)

    @property
    def marker_params(self) -> pd.DataFrame:
        """The mean trajectory and the covariates' effects on it, with standard errors.

        Unlike those of a mixed model of the marker alone, they allow for the dropout that
        events cause.
        """
        best = self._by_likelihood("give the mean trajectory")
        return population.marker_coefficients(
            best, self._design, self._covariance(best)
        )

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the true features, given the covariates."""
        best = self._by_likelihood("give their covariance")
        return population.feature_covariance(best, self._design)

    @property
    def baseline_hazard(self) -> pd.DataFrame:
        """The ``hazard`` from ``start`` to ``stop``, with the marker and covariates at 0."""
        best = self._by_likelihood("give a baseline hazard")
        return population.baseline_hazard(best, self._coefficients.estimate)

    def predict(
        self,
        new: Data = None,
        *,
        times: float | Sequence[float] | None = None,
        long_data: Data = None,
        alive_at: float | None = None,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each subject's chance of no event by ``times``, given the readings so far.

        Parameters
        ----------
        new
            The subjects, with their ids and covariates; by default, those fitted. Their
            readings come from ``long_data``, or from ``new`` if it has the marker, or
            else from the fitted data. Follow-up times and statuses are not read.
        times
            Counted, like the visits, from time 0.
        long_data
            The visits, if they are in a table of their own.
        alive_at
            A time by which the subjects have had no event; later readings are left out.
            By default, each subject's last reading.
        interval, alpha
            ``"confidence"``, and one minus its level.

        Returns
        -------
        pandas.DataFrame
            Subjects by times, with NaN where a covariate is missing. With ``interval``,
            a row for each subject and time: ``estimate``, ``std_error``, ``conf_low``
            and ``conf_high``.

        References
        ----------
        Rizopoulos (2011). Dynamic predictions and prospective accuracy in joint models
        for longitudinal and time-to-event data. Biometrics 67, 819-829.

        Examples
        --------
        >>> import calme
        >>> pbc = calme.datasets.load("pbcseq")
        >>> fit = calme.joint_cox(
        ...     "Surv(futime / 365.25, dead) ~ trt", pbc, longitudinal="logbili ~ years | id"
        ... )
        >>> survival = fit.predict(pbc.query("id == 2"), times=[8, 10], alive_at=5)
        >>> survival.loc[2].round(2).tolist()
        [0.81, 0.59]
        """
        best = self._by_likelihood("predict survival")
        if times is None:
            raise CalmeError(
                "predict() needs times=, at which to give each one's survival."
            )
        at, multiple = _options.numbers("times", times), critical_value(alpha)
        if interval is not None:
            _options.choice("interval", interval, ["confidence"])
        subjects = self._survivors(new, long_data, alive_at)
        subjects.warn_of_unread()
        self._warn_beyond_events(at.max())
        hazards, errors = prediction.cumulative_hazards(
            best, self._covariance(best), subjects.data, at
        )
        labels = pd.Index(np.atleast_1d(times), name="time")
        if interval is None:
            return pd.DataFrame(np.exp(-hazards), subjects.ids, labels)
        columns = prediction.survival_limits(hazards.ravel(), errors.ravel(), multiple)
        return pd.DataFrame(columns, pd.MultiIndex.from_product([subjects.ids, labels]))

    def plot(
        self,
        kind: str | None = None,
        *,
        subject: object = None,
        new: Data = None,
        long_data: Data = None,
        alive_at: float | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw the fit, and return the figure.

        ``"survival"``, the default with ``subject`` or ``new``, has one subject's readings
        and true trajectory beside the survival curve, as `predict` finds them, with 95%
        intervals. Otherwise the default is ``"trajectories"``: up to 50 subjects with the
        event and 50 without. ``"residuals"`` has the markers' residuals over time, and
        ``"influence"`` draws `influence`.
        """
        if kind is None:
            kind = "trajectories" if subject is None and new is None else "survival"
        if _options.choice("kind", kind, ["survival", *PLOTS]) != "survival":
            _options.refuse(
                f"to the plot of {kind}",
                subject=subject,
                new=new,
                long_data=long_data,
                alive_at=alive_at,
            )
            return super().plot(kind, ax=ax)
        _options.refuse("to the plot of survival, which has two panels", ax=ax)
        best = self._by_likelihood("predict survival")
        one = self._survivors(new, long_data, alive_at).only(subject)
        one.warn_of_unread()
        title = f"{self._design.group} {id_text(one.ids[0])}"
        return plot_prediction(
            self._design, best, self._covariance(best), one.data, title
        )

    def _plot_trajectories(self, ax: Any) -> "Figure":
        assert self._design.survival is not None
        event = self._design.survival.event
        groups = {"Censored": ~event, "Event": event}
        return plot_trajectories(self._design.markers, groups, ax)

    def _survivors(
        self, new: Data, long_data: Data, alive_at: float | None
    ) -> prediction.Survivors:
        if new is None:
            _options.refuse("without new data", long_data=long_data)
        if alive_at is not None and alive_at != 0:
            _options.positive("alive_at", alive_at)
        return prediction.Survivors.read(self._design, new, long_data, alive_at)

    def _warn_beyond_events(self, time: float) -> None:
        if time > (last := self._design.y[self._counted].max()):
            warn(
                f"The last event was at {last:g}, and times= reaches {time:g}. Beyond it, "
                "the trajectory and the last baseline hazard are extrapolated."
            )

    def _by_likelihood(self, purpose: str) -> JointMaximum:
        if self._best is not None:
            return self._best
        if len(self._design.markers) > 1:
            raise UndefinedError(
                "Several markers are fitted by the conditional score, which has no "
                f"distribution for the trajectories and so cannot {purpose}. Fit one "
                "marker, with method='likelihood'."
            )
        raise UndefinedError(
            f"method='{self._method}' has no distribution for the trajectories, and so "
            f"cannot {purpose}. Use method='likelihood'."
        )

    def _covariance(self, best: JointMaximum) -> Array:
        """That of all the parameters. After a bootstrap, it is the sandwich."""
        if self._coefficients.se == "model":
            return best.covariance
        return sandwich(best.covariance @ best.scores)

    @property
    def _ratio(self) -> str:
        return "Hazard ratio"

    def _likelihood(self) -> Likelihood | str:
        return self._maximised or (
            "The conditional score has no likelihood. Test its terms with .anova() or "
            ".wald_test()."
        )

    def _facts(self) -> list[tuple[str, str]]:
        assert self._design.survival is not None
        method, events = METHODS[self._method], int(self._design.survival.event.sum())
        if self._best is not None:
            method += (
                f"; baseline hazard in {count(len(self._best.model.pieces), 'piece')}"
            )
        used = f"{self.nevents:,} of " if self.nevents < events else ""
        facts = [
            ("Method", method),
            self._data_fact(),
            ("Events", f"{used}{events:,} used"),
        ]
        if self._best is not None:
            facts.append(("Fit", f"log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}"))
        return [*self._marker_facts(), *facts]

    def _tables(self) -> list[Table]:
        design = self._design
        roles = ["baseline"] * design.covariates.shape[1] + ["marker"] * len(
            design.markers
        )
        beside = None if self._naive is None else self._naive.params.rename("Naive")
        return [
            self._coefficient_table("Log hazard ratios", roles=roles, beside=beside),
            *self._ratio_sections(beside),
            *self._marker_tables(),
            *self._bootstrap_tables("subjects"),
        ]

    def _marker_tables(self) -> list[Table]:
        if self._best is None:
            return [self._variance_table()]
        (label,) = self._design.markers.labels
        rows = [
            [term, *numbers.with_error(*row)]
            for term, *row in self.marker_params.itertuples()
        ]
        return [
            Table(f"Mean trajectory of {label}", ["", "Estimate", "SE"], rows),
            sections.variance_table(
                f"Variances of {label}", self.cov_re, float(self.error_variance)
            ),
        ]
