"""Cox's proportional-hazards model: the partial likelihood, its maximum and its scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.design.survival import Survival
from calme._core.inference.stacking import Columns, Scores
from calme._core.numerics.ascent import maximise
from calme._core.numerics.risk_sets import RiskSets
from calme._core.numerics.scaling import whitener


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxProblem:
    """Arrays are (rows,), except that x is (p, rows): centred, and white."""

    x: Array
    basis: Array  #: (p, p) x is (X - centre) @ basis
    centre: Array  #: (p,)
    survival: Survival
    strata: Array | None
    weights: Array
    offset: Array
    efron: bool

    @classmethod
    def of(
        cls,
        x: Array,
        survival: Survival,
        *,
        strata: Array | None = None,
        weights: Array | None = None,
        offset: Array | None = None,
        efron: bool = True,
    ) -> "CoxProblem":
        """From (rows, p) predictors of full rank, without a constant."""
        centre = x.mean(axis=0)
        basis = whitener(x - centre) if x.size else np.empty((0, 0))
        return cls(
            x=basis.T @ (x - centre).T,
            basis=basis,
            centre=centre,
            survival=survival,
            strata=strata,
            weights=np.ones(len(x)) if weights is None else weights,
            offset=np.zeros(len(x)) if offset is None else offset,
            efron=efron,
        )

    @cached_property
    def risk_sets(self) -> RiskSets:
        times = self.survival
        return RiskSets.of(
            times.time,
            times.event,
            entry=times.entry,
            strata=self.strata,
            efron=self.efron,
        )

    @cached_property
    def step_weights(self) -> Array:
        """Tied events share their weights equally: (k,)."""
        return self.risk_sets.tie_means(self.weights[self.risk_sets.events])

    def fit(self, start: Array | None = None) -> "Cox | None":
        """The maximum; None if the likelihood rises for ever, or is flat."""
        start = np.zeros(len(self.x)) if start is None else start
        return maximise(lambda beta: Cox(self, beta), start)

    def resampled(self, counts: Array, x: Array | None) -> "CoxProblem":
        """The rows that were drawn, with other (p, rows) predictors if they are given."""
        rows, times = np.flatnonzero(counts), self.survival
        white = self.x if x is None else self.basis.T @ (x - self.centre[:, None])
        entry = None if times.entry is None else times.entry[rows]
        return replace(
            self,
            x=white[:, rows],
            survival=Survival(times.time[rows], times.event[rows], entry),
            strata=None if self.strata is None else self.strata[rows],
            weights=(self.weights * counts)[rows],
            offset=self.offset[rows],
        )


@dataclass(frozen=True, eq=False)
class Cox:
    """The model at ``beta``, the coefficients of the white predictors.

    A ``multiplier`` is a (k,) function of the event time, for effects that change with it.
    """

    problem: CoxProblem
    beta: Array

    @property
    def coefficients(self) -> Array:
        return self.problem.basis @ self.beta

    @property
    def covariance(self) -> Array:
        basis = self.problem.basis
        return basis @ np.linalg.inv(self.information) @ basis.T

    @cached_property
    def eta(self) -> Array:
        """The log hazard ratio to a row at the centre, and the mean offset: (rows,)."""
        offset = self.problem.offset
        return self.beta @ self.problem.x + (offset - offset.mean())

    @cached_property
    def objective(self) -> float:
        """The log partial likelihood."""
        problem, events = self.problem, self.problem.risk_sets.events
        own = problem.weights[events] @ self.eta[events]
        return float(own - problem.step_weights @ np.log(self._totals))

    @cached_property
    def hazards(self) -> Array:
        """The baseline hazard's rise at each step: (k,)."""
        return self.problem.step_weights / self._totals

    @cached_property
    def expected(self) -> Array:
        """Each row's weighted number of expected events: (rows,)."""
        return self._risk * self.problem.risk_sets.exposures(self.hazards)

    @cached_property
    def residual(self) -> Array:
        """The weighted martingale residuals: (rows,)."""
        return self.problem.weights * self.problem.survival.event - self.expected

    @cached_property
    def means(self) -> Array:
        """The mean of the predictors over each step's risk set, by risk: (p, k)."""
        totals = self.problem.risk_sets.totals
        sums = [totals(self._risk * column) for column in self.problem.x]
        return np.reshape(sums, (len(sums), len(self._totals))) / self._totals

    @property
    def gradient(self) -> Array:
        return self.problem.x @ self.residual

    @cached_property
    def information(self) -> Array:
        return self._information(self.expected, self.problem.step_weights)

    def information_times(self, multiplier: Array) -> Array:
        exposures = self.problem.risk_sets.exposures(self.hazards * multiplier)
        return self._information(
            self._risk * exposures, self.problem.step_weights * multiplier
        )

    def score_residuals(self, multiplier: Array | float = 1.0) -> Array:
        """Each row's part of the score: (p, rows)."""
        return self._with_events(self._loading(self.hazards * multiplier), multiplier)

    def scores(self) -> Scores:
        """The equations for a design whose first column, the constant, has no effect."""
        problem, loading = self.problem, self._loading(self.hazards)
        return Scores(
            coefficients=np.append(0, self.coefficients),
            basis=np.vstack([np.zeros(len(self.beta)), problem.basis]),
            terms=self._with_events(loading, 1.0),
            information=self.information,
            residual=self.residual,
            loading=loading,
            leverage=self._leverage(loading),
        )

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """The (r, p) coefficients under (r, rows) counts; NaN where there are none."""
        estimates = np.full((len(counts), len(self.beta)), np.nan)
        for k, drawn in enumerate(counts):
            if (
                columns is None or columns.valid[k]
            ) and drawn @ self.problem.survival.event:
                x = None if columns is None else columns.x[k, 1:]
                if fit := self.problem.resampled(drawn, x).fit(self.beta):
                    estimates[k] = fit.coefficients
        return estimates

    @cached_property
    def _risk(self) -> Array:
        return self.problem.weights * np.exp(self.eta)

    @cached_property
    def _totals(self) -> Array:
        return self.problem.risk_sets.totals(self._risk)

    def _information(self, expected: Array, step_weights: Array) -> Array:
        x, means = self.problem.x, self.means
        return (x * expected) @ x.T - (means * step_weights) @ means.T

    def _loading(self, hazards: Array) -> Array:
        """Each row's risk, times the sum of hazard × (x - mean) while at risk: (p, rows)."""
        exposures, x = self.problem.risk_sets.exposures, self.problem.x
        centres = np.reshape(
            [exposures(hazards * mean) for mean in self.means], x.shape
        )
        return self._risk * (x * exposures(hazards) - centres)

    def _with_events(self, loading: Array, multiplier: Array | float) -> Array:
        problem, sets, terms = self.problem, self.problem.risk_sets, -loading
        weights = problem.weights[sets.events] * multiplier
        for term, column, mean in zip(terms, problem.x, self.means, strict=True):
            term[sets.events] += weights * (column[sets.events] - sets.tie_means(mean))
        return terms

    def _leverage(self, loading: Array) -> Array:
        """tr(I⁻¹Iᵢ), where Iᵢ is the row's part of the information I: (rows,)."""
        x, inverse = self.problem.x, np.linalg.inv(self.information)
        spread = (self.means * (inverse @ self.means)).sum(axis=0)
        common = self._risk * self.problem.risk_sets.exposures(self.hazards * spread)
        return ((inverse @ x) * (2 * loading - x * self.expected)).sum(axis=0) + common
