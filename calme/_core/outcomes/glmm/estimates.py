"""A fitted generalized linear mixed model, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.stacking import Scores
from calme._core.outcomes.glmm.densities import alpha_of, constant
from calme._core.outcomes.glmm.maximise import DIFFERENCE, Maximum
from calme._core.outcomes.glmm.problem import GlmmData, GlmmProblem
from calme._core.outcomes.glmm.rules import Ladder
from calme._core.outcomes.glmm.smoothing import PenaltyProfile

#: An SD below this share of the error of a subject's own mean is at the boundary.
_BOUNDARY = 0.02
_SERIES_TERMS = 12


@dataclass(frozen=True, eq=False)
class GlmmFit:
    problem: GlmmProblem
    maximum: Maximum

    @classmethod
    def of(
        cls,
        problem: GlmmProblem,
        nodes: int | None = None,
        tick: Callable[[], object] = int,
    ) -> "GlmmFit":
        """By the ladder of rules, or by ``nodes`` in each dimension."""
        data = problem.data
        ladder = Ladder.of(data.z.shape[1], 1 if data.family.is_linear else nodes)
        return cls(problem, problem.maximise(ladder, tick))

    def refitted(self, data: GlmmData) -> "GlmmFit":
        """The fit of like data, from this one's estimates and by its rules."""
        own = self.maximum
        ladder = Ladder(
            tuple(dict.fromkeys([own.working.rule, own.point.rule])), np.inf
        )
        start, theta = own.point.parameters.copy(), own.point.likelihood.theta.start
        start[theta:] += 0.02  # off a boundary, where the score is always 0
        problem = replace(self.problem, data=data, start=start)
        return GlmmFit(problem, problem.maximise(ladder))

    @property
    def coefficients(self) -> Array:
        return self.problem.basis @ self.maximum.point.parameters[self._beta]

    @property
    def covariance(self) -> Array:
        """The model's covariance of the coefficients, at the chosen penalties."""
        return self._in_units(self._covariance[self._beta, self._beta])

    @property
    def prior_covariance(self) -> Array:
        """VSV: the part of `covariance` that stands for the bias of smoothing."""
        rows = self._covariance[self._beta]
        return self._in_units((rows * self.maximum.penalty) @ rows.T)

    @property
    def smoothing_covariance(self) -> Array:
        """What the choice of the penalties adds to the covariance."""
        own, beta = self.maximum, self._beta
        information, penalty = own.information[beta, beta], own.penalty[beta]
        b = (information + np.diag(penalty)) @ own.point.parameters[beta]
        added = np.zeros_like(information)
        for smooth in self.problem.data.smooths:
            profile = PenaltyProfile.of(information, b, penalty, smooth)
            added += profile.added_covariance(penalty[smooth.start])
        return self._in_units(added)

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom of each of the parameters (β, θ, φ)."""
        return 1 - self.maximum.penalty * np.diag(self._covariance)

    @cached_property
    def factor(self) -> Array:
        """The standardised L, with the rows that are at the boundary set to 0."""
        point = self.maximum.point
        factor = point.likelihood.factor(point.parameters)
        return factor * (np.linalg.norm(factor, axis=1) > self.least_sd)[:, None]

    @cached_property
    def least_sd(self) -> float:
        """The standardised SD of a subject effect below which it counts as 0."""
        point = self.maximum.point
        blocks = zip(point.likelihood.blocks, point.integrals, strict=True)
        information = sum(
            np.sum(b.z[0] ** 2 * np.abs(part.curvature)) for b, part in blocks
        )
        return float(_BOUNDARY * np.sqrt(len(point.likelihood.groups) / information))

    @property
    def cov_re(self) -> Array:
        """The covariance of the coefficients of z: (q, q)."""
        root = self.problem.z_basis @ self.factor
        return root @ root.T

    @property
    def effects(self) -> Array:
        """The most likely coefficients of z for each subject: (subjects, q)."""
        return (self.problem.z_basis @ self.factor @ self.maximum.point.modes()).T

    @property
    def mean_squares(self) -> Array:
        """The subjects' mean of E(u² | y), about 1 where an SD is the effect's own: (q,)."""
        parts = self.maximum.point.integrals
        total = sum(
            (p.mode**2).sum(axis=1) + (p.inverse**2).sum(axis=(0, 2)) for p in parts
        )
        return np.asarray(total) / len(self.problem.data.groups)

    @property
    def scale(self) -> float:
        if not self.problem.data.family.has_scale:
            return 1.0
        return float(
            np.exp(2 * self.maximum.point.parameters[-1]) / self.problem.weight_scale
        )

    @property
    def alpha(self) -> tuple[float, float]:
        """The negative binomial's α and its model SE; 0 and NaN at the boundary."""
        phi = abs(float(self.maximum.point.parameters[-1]))
        error = float(np.sqrt(self._covariance[-1, -1]))
        if phi < 0.01 * error:
            return 0.0, np.nan
        return alpha_of(phi), 2 * phi * error

    def loglik(self, totals: Array | None = None) -> float:
        """With all constants; ``totals`` are binomial trials that are not the weights.

        Under REML the unpenalised coefficients are integrated out, as in lme4.
        """
        own, data = self.problem, self.problem.data
        weights = data.weights * own.weight_scale
        value = self.maximum.point.loglik + constant(
            data.family, data.y, weights, totals
        )
        if not data.reml:
            return value
        free = data.unpenalised
        information = self.maximum.point.working_information[:free, :free]
        value += np.log(np.diag(own.basis)[:free]).sum()
        return float(value - np.linalg.slogdet(information / (2 * np.pi))[1] / 2)

    def subject_terms(self, powers: Array) -> Array:
        """Each subject's centred score for β, θ and φ solved for: (powers, p, subjects).

        A fit draws the scores towards 0. With B_i a subject's own information, they are
        multiplied by (I - B_iV)^-power, as a series: 1 is a step toward leaving it out.
        """
        point, beta = self.maximum.point, self._beta
        scores = point.subject_scores()
        term = self._profiling @ (scores - scores.mean(axis=1)[:, None])
        weights = np.ones((len(powers), 1, 1))
        total = weights * term
        for k in range(_SERIES_TERMS):
            term = point.own_information(self._covariance[beta, beta] @ term)
            weights *= (powers[:, None, None] + k) / (k + 1)
            total += weights * term
            if np.abs(term).max() < 1e-3 * np.abs(total).max():
                break
        return total

    def influences(self, terms: Array) -> Array:
        """How (p, units) terms of the score move the coefficients: (p, units)."""
        return self.problem.basis @ self._covariance[self._beta, self._beta] @ terms

    def scores(self) -> Scores:
        """What a correction needs to add its own terms. It costs p evaluations."""
        point = self.maximum.working
        residual = point.residuals()
        with np.errstate(all="ignore"):
            moved = [point.moved(DIFFERENCE * h).residuals() for h in self._profiling]
        loading = (residual - np.array(moved)) / DIFFERENCE
        return Scores(
            coefficients=self.coefficients,
            basis=self.problem.basis,
            terms=np.zeros_like(loading),
            information=np.linalg.inv(self._covariance[self._beta, self._beta]),
            residual=residual,
            loading=loading,
        )

    def random_slope_statistic(self, column: int) -> float:
        """The z of a robust score test that subjects differ in the slope of a column of x."""
        own, point = self.problem, self.maximum.working
        direction = np.zeros(len(point.parameters))
        free = own.data.unpenalised
        x, basis = own.data.x[:, :free], own.basis[:free, :free]
        direction[:free] = (x[:, column] - x[:, column].mean()) @ x @ basis
        direction /= np.linalg.norm(direction)
        scores = point.subject_scores()
        with np.errstate(all="ignore"):
            moved = direction @ point.moved(DIFFERENCE * direction).subject_scores()
        slope = direction @ scores
        terms = slope**2 + (moved - slope) / DIFFERENCE
        others = np.vstack([slope, scores[self._beta.stop :]]).T
        others -= others.mean(axis=0)
        terms -= others @ np.linalg.lstsq(others, terms, rcond=None)[0]
        return float(terms.sum() / (np.linalg.norm(terms - terms.mean()) + 1e-300))

    @property
    def _beta(self) -> slice:
        return self.maximum.point.likelihood.beta

    @cached_property
    def _covariance(self) -> Array:
        """V. In a linear model the estimates of β and of the variances are independent."""
        own, beta = self.maximum, self._beta
        if not self.problem.data.family.is_linear:
            return own.covariance
        covariance = own.covariance.copy()
        covariance[beta] = covariance[:, beta] = 0
        information = own.point.working_information + np.diag(own.penalty[beta])
        covariance[beta, beta] = np.linalg.inv(information)
        return covariance

    @cached_property
    def _profiling(self) -> Array:
        """Takes a score for all parameters to the one for β alone that moves β alike."""
        rows = self._covariance[self._beta]
        return np.linalg.solve(rows[:, self._beta], rows)

    def _in_units(self, covariance: Array) -> Array:
        return self.problem.basis @ covariance @ self.problem.basis.T
