"""What the fits of both joint models share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.messages import count, listing
from calme._core.report import numbers
from calme._core.report.diagnostics import plot_influence
from calme._core.report.table import Table
from calme._core.results.coefficients import critical_value
from calme._core.results.fit import Fit
from calme._core.results.means_fit import MeansFit
from calme._core.results.predictor import LinearPredictor
from calme._trajectories.design import JointDesign
from calme._trajectories.errors import Pair, covariance_matrix
from calme._trajectories.plots import plot_marker_residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


PLOTS = ("trajectories", "residuals", "influence")


def choose_standard_errors(se: str | None, method: str, *, has_model: bool) -> str:
    """Model-based ones by default, for a ``method`` that has them."""
    if se is None:
        return "model" if has_model else "sandwich"
    _options.choice("se", se, ["sandwich", "bootstrap", "model"])
    if se == "model" and not has_model:
        raise CalmeError(
            f"se='model' does not apply to method='{method}', which has no likelihood. "
            "Use se='sandwich'."
        )
    return se


@dataclass(frozen=True, eq=False)
class MarkerErrors:
    """The s estimated entries of the covariance of the markers' errors."""

    pairs: tuple[Pair, ...]
    estimate: Array  #: (s,)
    std_error: Array  #: (s,) or NaN


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointFit(MeansFit):
    """A fit whose units are subjects. A replicate holds the coefficients, then `_variances`."""

    _design: JointDesign
    _method: str
    _errors: MarkerErrors
    _subject_influences: Array  #: (k, n)

    @property
    def nobs(self) -> int:
        """The number of visits used."""
        return int(self._design.markers.used.sum())

    @property
    def error_variance(self) -> float | pd.Series:
        """The marker's variance around a true trajectory; for several, a series of them."""
        variances = np.diag(self.error_covariance)
        if len(variances) == 1:
            return float(variances[0])
        return pd.Series(variances, list(self._design.markers.labels), copy=True)

    @property
    def error_covariance(self) -> pd.DataFrame:
        """That of the markers' errors at one visit; 0 for two that share too few visits."""
        labels, errors = list(self._design.markers.labels), self._errors
        return pd.DataFrame(
            covariance_matrix(errors.pairs, errors.estimate), labels, labels
        )

    @property
    def features(self) -> pd.DataFrame:
        """Each subject's least-squares features by id; NaN if the visits are too few."""
        markers = self._design.markers
        return self._sample.by_subject(markers.features, list(markers.names))

    def plot(self, kind: str = "trajectories", *, ax: Any = None) -> "Figure":
        """Draw the fit, and return the figure.

        ``"trajectories"`` has a panel for each marker (on ``ax``, the first), with the
        subjects split by their endpoint. Thin lines are up to 50 subjects of each group,
        and thick ones the groups' mean least-squares trajectories. ``"residuals"`` has
        the markers' residuals from each subject's own trajectory, over time.
        ``"influence"`` draws `influence`.
        """
        kind = _options.choice("kind", kind, PLOTS)
        if kind == "influence":
            return plot_influence(self.influence(), ax)
        if kind == "residuals":
            return plot_marker_residuals(self._design.markers, ax)
        return self._plot_trajectories(ax)

    @abstractmethod
    def _plot_trajectories(self, ax: Any) -> "Figure":
        """The markers, by endpoint."""

    @property
    def _fixed(self) -> Matrix:
        return self._design.fixed

    def _influences(self) -> Array:
        return self._subject_influences

    def _same_data(self, other: Fit) -> bool:
        """Whether ``other`` has the same method and markers, and at least these features."""
        if not isinstance(other, JointFit) or other._method != self._method:
            return False
        own, larger = self._design.markers, other._design.markers
        return own.labels == larger.labels and set(own.names) <= set(larger.names)

    def _nesting_caveat(self, larger: Any) -> str | None:
        added = [
            n for n in larger._design.fixed.names if n not in self._design.fixed.names
        ]
        if not added or self._method == "naive":
            return None
        return (
            f"These fits also differ in how the marker depends on {listing(added)}, so this "
            "tests both effects. For the endpoint alone, use the larger fit's .anova()."
        )

    def _linear_predictor(self) -> LinearPredictor:
        """With the features at their means. A hazard's contrasts do not hold the markers."""
        markers, is_hazard = self._design.markers, self._design.survival is not None
        centre = np.zeros(len(markers)) if is_hazard else markers.features.mean(axis=0)
        return LinearPredictor(
            design=self._design,
            coefficients=self._coefficients,
            further_columns=lambda frame: np.tile(centre, (frame.sample.rows, 1)),
        )

    def _by_row(self, values: Array) -> pd.Series:
        """One value for each subject, on each of its rows of ``data``."""
        subjects = self._design.row_subjects
        return pd.Series(values[subjects.to_numpy()], index=subjects.index)

    def _variances(self) -> pd.DataFrame:
        """By short name: the summary's ``label``, the ``estimate`` and its ``std_error``."""
        markers, errors = self._design.markers.labels, self._errors
        labels = [
            f"Error variance of {markers[j]}"
            if j == k
            else f"Error covariance of {markers[j]} and {markers[k]}"
            for j, k in errors.pairs
        ]
        return pd.DataFrame(
            {
                "label": labels,
                "estimate": errors.estimate,
                "std_error": errors.std_error,
            },
            index=labels if len(markers) > 1 else ["Error variance"],
        )

    def _replicated(self) -> pd.Series:
        return pd.concat([self.params, self._variances()["estimate"].rename(None)])

    def _comparable(self, alpha: float) -> pd.DataFrame:
        table = self._variances().drop(columns="label")
        margin = critical_value(alpha) * table["std_error"]
        table = table.assign(
            term=[f"({name[0].lower()}{name[1:]})" for name in table.index],
            conf_low=table["estimate"] - margin,
            conf_high=table["estimate"] + margin,
        )
        return pd.concat([self.tidy(alpha), table], ignore_index=True)

    def _marker_facts(self) -> list[tuple[str, str]]:
        return [("Marker", visits.model.text) for visits in self._design.markers.visits]

    def _data_fact(self) -> tuple[str, str]:
        design, unused = self._design, len(self._design.markers.used) - self.nobs
        return "Data", (
            f"{count(self.ngroups, 'subject')} ({design.group}) used, {design.dropped:,} "
            f"dropped; {count(self.nobs, 'visit')} used, {unused:,} dropped"
        )

    def _variance_table(self, naive: "JointFit | None" = None) -> Table:
        table, header = self._variances(), ["", "Estimate", "SE"]
        if naive is not None:
            table, header = (
                table.assign(naive=naive._variances()["estimate"]),
                [*header, "Naive"],
            )
        rows = [
            [label, *numbers.with_error(*values)]
            for label, *values in table.itertuples(index=False)
        ]
        return Table("Variances", header, rows)
