"""The fit of `calme.joint_glm`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import prediction_frame
from calme._core.design.variables import learn_numbers
from calme._core.formula.scope import column_expression
from calme._core.messages import count
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.coefficients import CoefficientFit, critical_value
from calme._joint_glm.prediction import Predictor
from calme._joint_glm.report import new_subjects, plot_by_endpoint
from calme._trajectories.design import JointDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = {
    "conditional": "conditional score",
    "sufficiency": "sufficiency score",
    "calibration": "regression calibration",
    "refined": "refined regression calibration",
    "naive": "naive: least-squares features, not corrected for their error",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointGlmFit(CoefficientFit):
    """A GLM of an endpoint on the features of each subject's trajectory.

    ``ngroups`` counts the subjects, and ``nobs`` their visits.
    """

    _design: JointDesign
    _predictor: Predictor
    _dispersion: float | None  #: φ, if the endpoint is gaussian
    _error_variance: float
    _variance_errors: Array  #: their SEs, or NaN
    _reliability: Array  #: (q,)
    _naive: "JointGlmFit | None"

    @property
    def error_variance(self) -> float:
        """The variance of the marker around a subject's true trajectory."""
        return self._error_variance

    @property
    def scale(self) -> float:
        """The endpoint's dispersion: its residual variance if it is gaussian, else 1."""
        return 1.0 if self._dispersion is None else self._dispersion

    @property
    def _variances(self) -> Array:
        """The variances that were estimated, in the order of a replicate."""
        return np.array(
            [v for v in (self._dispersion, self._error_variance) if v is not None]
        )

    @property
    def reliability(self) -> pd.Series:
        """The share of each least-squares feature's variance that is not error."""
        return pd.Series(self._reliability, list(self._design.visits.names), copy=True)

    @property
    def features(self) -> pd.DataFrame:
        """Each subject's least-squares features, indexed by id."""
        visits = self._design.visits
        return self._sample.by_subject(visits.features, list(visits.names))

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
        self, new: Data = None, *, long_data: Data = None, adjusted: bool = False
    ) -> pd.Series:
        """The expected endpoint for each row of ``new``, given the measured marker.

        A subject's visits come from ``long_data``, or from ``new`` if it has the
        marker, or else from the fitted data. The prediction allows for their error, and
        is NaN where a variable is missing or the visits are too few.

        With ``adjusted=True``, ``new`` gives true features in place of visits, in
        columns named as their coefficients are, such as ``w[time]``.
        """
        adjusted = _options.flag("adjusted", adjusted)
        if new is None:
            _options.refuse(
                "without new data", long_data=long_data, adjusted=adjusted or None
            )
            return self.fittedvalues
        if adjusted:
            _options.refuse("with adjusted=True", long_data=long_data)
            return self._at_true_features(as_table(new))
        long_table = None if long_data is None else as_table(long_data)
        rows, lines, subjects = new_subjects(self._design, as_table(new), long_table)
        covariates, known = self._design.fixed.on(rows), subjects >= 0
        values = np.full(len(subjects), np.nan)
        values[known] = self._predictor(covariates[known], lines, subjects[known])
        return rows.sample.in_place(values)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the marker's trajectories by endpoint, and return the figure.

        Thin lines are up to 50 subjects of each group, and thick ones the groups' mean
        trajectories. An endpoint that is not binary is split at its median. With no
        single time variable, the endpoint is drawn against each feature (on ``ax``,
        against the first).
        """
        return plot_by_endpoint(self._design, ax)

    def _at_true_features(self, table: pd.DataFrame) -> pd.Series:
        design = self._design
        features = [column_expression(name) for name in design.visits.names]
        rows = prediction_frame(table, [*design.fixed.variables, *features])
        x = [learn_numbers(feature, rows, "feature")[1] for feature in features]
        columns = np.column_stack([design.fixed.on(rows), *x])
        eta = columns @ self._coefficients.estimate
        return rows.sample.in_place(design.family.mean(eta))

    def _fitted(self) -> Array:
        design = self._design
        everyone = np.arange(len(design.y))
        return self._predictor(design.fixed.values, design.visits.lines, everyone)

    def _by_row(self, values: Array) -> pd.Series:
        subjects = self._design.row_subjects
        return pd.Series(values[subjects.to_numpy()], index=subjects.index)

    def _variance_names(self) -> list[str]:
        return ["Dispersion", "Error variance"][-len(self._variances) :]

    def _replicated(self) -> pd.Series:
        variances = pd.Series(self._variances, self._variance_names())
        return pd.concat([self.params, variances])

    def _comparable(self, alpha: float) -> pd.DataFrame:
        margin = critical_value(alpha) * self._variance_errors
        variances = {
            "term": [f"({name.lower()})" for name in self._variance_names()],
            "estimate": self._variances,
            "std_error": self._variance_errors,
            "conf_low": self._variances - margin,
            "conf_high": self._variances + margin,
        }
        return pd.concat([self.tidy(alpha), pd.DataFrame(variances)], ignore_index=True)

    def _facts(self) -> list[tuple[str, str]]:
        design, sample = self._design, self._sample
        data = (
            f"{count(self.ngroups, 'subject')} ({design.group}) used, "
            f"{design.dropped:,} dropped; {count(sample.rows, 'visit')} used, "
            f"{sample.dropped:,} dropped"
        )
        family = str(design.family)
        if design.family.is_binary:
            family += f"; {count(int(design.y.sum()), 'event')}"
        return [
            ("Marker", design.longitudinal.text),
            ("Family", family),
            ("Method", METHODS[self._predictor.method]),
            ("Data", data),
        ]

    def _tables(self) -> list[Table]:
        design = self._design
        roles = ["baseline"] * len(design.fixed.names)
        roles += ["feature"] * len(design.visits.names)
        beside = None if self._naive is None else self._naive.params.rename("Naive")
        reliability = [[name, f"{r:.2f}"] for name, r in self.reliability.items()]
        return [
            self._coefficient_table("Coefficients", roles=roles, beside=beside),
            *self._ratio_tables(),
            self._variance_table(),
            Table("Least-squares features", ["", "Reliability"], reliability),
            *self._bootstrap_tables("subjects"),
        ]

    def _ratio_tables(self) -> list[Table]:
        name = self._design.family.ratio
        if name is None:
            return []
        logs = self.conf_int()
        logs.insert(0, "estimate", self.params)
        header = ["", name, "2.5%", "97.5%"]
        if self._naive is not None:
            logs["naive"], header = self._naive.params, [*header, "Naive"]
        rows = [
            [term, *map(_ratio, values)]
            for term, values in logs.iterrows()
            if term != "Intercept"
        ]
        return [Table(f"{name}s, per unit of each term", header, rows)]

    def _variance_table(self) -> Table:
        columns = [self._variances, self._variance_errors]
        header = ["", "Estimate", "SE"]
        if self._naive is not None:
            columns, header = [*columns, self._naive._variances], [*header, "Naive"]
        design = self._design
        names = [
            f"Dispersion of {design.response.label}",
            f"Error variance of {design.visits.marker.label}",
        ][-len(self._variances) :]
        rows = [
            [name, *numbers.with_error(*values)]
            for name, *values in zip(names, *columns, strict=True)
        ]
        return Table("Variances", header, rows)


def _ratio(log: float) -> str:
    if abs(log) > 230:
        return ">1e+99" if log > 0 else "<1e-99"
    return numbers.number(float(np.exp(log)))
