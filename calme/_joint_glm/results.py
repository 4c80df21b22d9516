"""The fit of `calme.joint_glm`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import prediction_frame
from calme._core.design.variables import learn_numbers
from calme._core.errors import CalmeError
from calme._core.formula.scope import column_expression
from calme._core.messages import count
from calme._core.report import sections
from calme._core.report.table import Table
from calme._core.results import intervals
from calme._core.results.coefficients import critical_value
from calme._core.results.likelihood import Likelihood
from calme._joint_glm.estimators import METHODS
from calme._joint_glm.mixture.profile import Profile
from calme._joint_glm.prediction import Predictor
from calme._joint_glm.report import plot_by_endpoint
from calme._trajectories.new_subjects import NewSubjects
from calme._trajectories.results import JointFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointGlmFit(JointFit):
    """A GLM of an endpoint on the features of each subject's trajectory.

    ``ngroups`` counts the subjects, and ``nobs`` their visits.
    """

    _predictor: Predictor
    _dispersion: (
        tuple[float, float] | None
    )  #: φ and its SE, if the endpoint is gaussian
    _reliability: Array  #: (q,)
    _profile: Profile | None
    _maximised: Likelihood | None
    _naive: "JointGlmFit | None"
    _check: "JointGlmFit | None"  #: the conditional score, beside a doubtful mixture

    @property
    def scale(self) -> float:
        """The endpoint's dispersion: its residual variance if it is gaussian, else 1."""
        return 1.0 if self._dispersion is None else float(self._dispersion[0])

    @property
    def reliability(self) -> pd.Series:
        """The share of each least-squares feature's variance that is not error."""
        return pd.Series(self._reliability, list(self._design.markers.names), copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a coefficient of zero; a mixture's are the profile's."""
        return self._by_term(2 * special.ndtr(-np.abs(self._statistics().to_numpy())))

    def conf_int(
        self, alpha: float = 0.05, *, method: str | None = None
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        ``method="profile"`` inverts the mixture's penalised likelihood-ratio test, and is
        its default unless ``se=`` asked for other standard errors. ``"normal"``, the
        default otherwise, is the estimate plus and minus a z multiple of its SE. After a
        bootstrap, ``"percentile"`` gives the replicates' quantiles.
        """
        if method is None:
            method = "profile" if self._is_profiled else "normal"
        if (
            _options.choice("method", method, ["profile", "normal", "percentile"])
            != "profile"
        ):
            return super().conf_int(alpha, method=method)
        if self._profile is None:
            raise CalmeError("Profile intervals need a fit with method='mixture'.")
        limits = self._profile.limits(critical_value(alpha))
        return pd.DataFrame(limits, self.params.index, ["lower", "upper"])

    @property
    def unadjusted(self) -> "JointGlmFit":
        """The naive fit: the ordinary GLM on the least-squares features."""
        return self if self._naive is None else self._naive

    @property
    def fittedvalues(self) -> pd.Series:
        """Each subject's expected endpoint, on every row of ``data`` that was used."""
        return self._by_row(self._fitted())

    @property
    def resid(self) -> pd.Series:
        """The endpoint minus the fitted values."""
        return self._by_row(self._design.y - self._fitted())

    def predict(
        self,
        new: Data = None,
        *,
        long_data: Data = None,
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """The expected endpoint for each row of ``new``, given the measured marker.

        A subject's visits come from ``long_data``, or from ``new`` if it has the
        marker, or else from the fitted data. The prediction allows for their error, and
        is NaN where a variable is missing or the visits are too few.

        With ``adjusted=True``, ``new`` gives true features in place of visits, in
        columns named as their coefficients are, such as ``w[time]``. Then
        ``interval="confidence"`` gives a table of estimates, standard errors and Wald
        limits at the level 1 - ``alpha``.
        """
        adjusted = _options.flag("adjusted", adjusted)
        if interval is not None:
            _options.choice("interval", interval, ["confidence"])
            intervals.wants_new_rows(self._design, interval, adjusted)
        if new is None:
            _options.refuse(
                "without new data", long_data=long_data, adjusted=adjusted or None
            )
            return self.fittedvalues
        if adjusted:
            _options.refuse("with adjusted=True", long_data=long_data)
            table = self._at_true_features(as_table(new), alpha)
            return table if interval else table["estimate"].rename(None)
        given = NewSubjects.read(self._design, new, long_data)
        values = self._predictor(given.covariates, given.readings, given.subject)
        return given.rows.sample.in_place(values)

    def _plot_trajectories(self, ax: Any) -> "Figure":
        return plot_by_endpoint(self._design, ax)

    def _at_true_features(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        design = self._design
        features = [column_expression(name) for name in design.markers.names]
        rows = prediction_frame(table, [*design.fixed.variables, *features])
        x = [learn_numbers(feature, rows, "feature")[1] for feature in features]
        columns = np.column_stack([design.fixed.on(rows), *x])
        eta = columns @ self._coefficients.estimate
        found = intervals.Predictions(
            frame=rows, table=table, eta=eta, rows=columns, variance=np.zeros(len(eta))
        )
        return intervals.interval_table(self._linear_predictor(), found, alpha, True)

    def _fitted(self) -> Array:
        design = self._design
        everyone = np.arange(len(design.y))
        return self._predictor(design.covariates, design.markers.readings, everyone)

    @property
    def _is_profiled(self) -> bool:
        return self._profile is not None and self._coefficients.se == "model"

    @property
    def _ratio(self) -> str | None:
        return self._design.family.ratio

    def _statistics(self) -> pd.Series:
        if self._profile is not None and self._is_profiled:
            return self._by_term(self._profile.statistics)
        return self.params / self.bse

    def _likelihood(self) -> Likelihood | str:
        return self._maximised or (
            f"A joint fit by method='{self._method}' has no likelihood of the endpoint and "
            "the marker. Test its terms with .anova() or .wald_test()."
        )

    def _variances(self) -> pd.DataFrame:
        errors = super()._variances()
        if self._dispersion is None:
            return errors
        row = [f"Dispersion of {self._design.response.label}", *self._dispersion]
        return pd.concat([pd.DataFrame([row], ["Dispersion"], errors.columns), errors])

    def _facts(self) -> list[tuple[str, str]]:
        design, family = self._design, str(self._design.family)
        if design.family.is_binary:
            family += f"; {count(int(design.y.sum()), 'event')}"
        facts = [("Family", family), ("Method", METHODS[self._method])]
        return [*self._marker_facts(), *facts, self._data_fact()]

    def _tables(self) -> list[Table]:
        design = self._design
        roles = ["baseline"] * len(design.fixed.names)
        roles += ["feature"] * len(design.markers.names)
        beside = None if self._naive is None else self._naive.params.rename("Naive")
        table = self._coefficient_table("Coefficients", roles=roles, beside=beside)
        if self._is_profiled:
            title = f"{table.title[:-1]}; tests and intervals by profile likelihood)"
            table = replace(table, title=title)
        tables = [table]
        if self._check is not None:
            title = "The conditional score, as a check (sandwich SEs)"
            tables.append(sections.coefficient_table(title, self._check.tidy()))
        reliability = [[name, f"{r:.2f}"] for name, r in self.reliability.items()]
        return [
            *tables,
            *self._ratio_sections(beside),
            self._variance_table(self._naive),
            Table("Least-squares features", ["", "Reliability"], reliability),
            *self._bootstrap_tables("subjects"),
        ]
