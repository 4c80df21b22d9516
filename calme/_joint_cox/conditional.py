"""The conditional score of Tsiatis and Davidian (2001), for one marker or several.

At an event, let c be the error covariance of a subject's values m, and let d be 1 for the
event's own subject and 0 for the others at risk. With V = (Z, m + dcγ) and weights p in
proportion to exp(η'Z + γ'm + (d - ½)γ'cγ), the estimate solves Σ(V_own - ΣpV) = 0. It is
the root that continues the Cox fit to m, as c grows from 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import influence
from calme._core.numerics.ascent import maximise
from calme._core.numerics.continuation import follow_root
from calme._core.progress import progress_bar
from calme._joint_cox.follow_up import FollowUp, HazardEstimate, Scaling
from calme._joint_cox.risk_sets import RiskBlock, RunningFits
from calme._trajectories.errors import ErrorMoments, covariance_matrix

#: One step may move the standardised coefficients by this share of their size.
_TRUST_RADIUS = 0.2


class _Terms:
    """One block's part of the equations. ``units`` holds each entry of Σ as a matrix."""

    def __init__(
        self,
        block: RiskBlock,
        covariates: Array,
        beta: Array,
        units: Array,
        errors: Array,
    ) -> None:
        p, self.own = len(covariates), (np.arange(len(block.own)), block.own)
        own, gamma = (slice(None), *self.own), beta[p:]
        self.block, self.p, self.gamma, self.units = block, p, gamma, units
        self.sigmas = errors[:, None, None] * units
        shift = np.tensordot((self.sigmas @ gamma).T, block.patterns, 1)
        log_weights = np.tensordot(gamma, block.values - shift / 2, 1)
        log_weights += beta[:p] @ covariates
        log_weights[self.own] += gamma @ shift[own]
        log_weights[~block.at_risk] = -np.inf
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        self.weights = weights / weights.sum(axis=1, keepdims=True)

        columns = np.empty((len(beta), *weights.shape))
        columns[:p], columns[p:] = covariates[:, None], block.values
        columns[p:][own] += shift[own]
        self.centred = (
            columns - np.einsum("ker,er->ke", columns, self.weights)[..., None]
        )
        columns[p:] -= shift
        columns[p:][own] += shift[own]
        self._slopes = columns  #: the derivatives of the log weights

    def score(self) -> Array:
        return self.centred[:, *self.own].sum(axis=1)

    def jacobian(self) -> Array:
        k, p = len(self.centred), self.p
        weighted = (self.centred * self.weights).reshape(k, -1)
        jacobian = -weighted @ self._slopes.reshape(k, -1).T
        jacobian[p:, p:] += np.tensordot(self._own_patterns(), self.sigmas, 1)
        return jacobian

    def by_errors(self) -> Array:
        """The score's derivatives in the entries of Σ: (k, s)."""
        signed = -self.weights / 2
        signed[self.own] *= -1
        moved = self.units @ self.gamma
        slopes = -np.einsum("ker,ser->ks", self.centred * signed, self.block.patterns)
        slopes *= moved @ self.gamma
        slopes[self.p :] += moved.T * self._own_patterns()
        return slopes

    def by_spell(self) -> Array:
        """What deleting each spell would take from the score: (k, r)."""
        factors = -self.weights / np.maximum(1 - self.weights, 1e-12)
        factors[self.own] = 1
        return np.einsum("ker,er->kr", self.centred, factors)

    def _own_patterns(self) -> Array:
        return self.block.patterns[:, *self.own] @ (1 - self.weights[self.own])


@dataclass(frozen=True, eq=False)
class _Totals:
    """The equations at one point. Without error they are those of a likelihood."""

    beta: Array
    objective: float
    gradient: Array
    information: Array


class ConditionalScore:
    """The equations of one data set, in standard units."""

    def __init__(self, data: FollowUp) -> None:
        self._scaling = Scaling.of(data)
        self._data = data = self._scaling.apply(data)
        self._errors = ErrorMoments.of(data.readings)
        pairs = self._errors.pairs
        self._fits = RunningFits.of(data, pairs)
        self._covariates = data.covariates.T[:, self._fits.spells.subject]
        self._units = np.array(
            [covariance_matrix(pairs, e) for e in np.eye(len(pairs))]
        )

    @property
    def counted(self) -> Array:
        """True for each subject whose event has enough readings before it: (n,)."""
        subjects = self._fits.spells.subject[self._fits.events]
        return np.bincount(subjects, minlength=len(self._data.time)) > 0

    def solve(self, progress: bool | None = None) -> HazardEstimate | None:
        """None if no root continues the fit that ignores the error."""
        if not len(self._fits.events):
            return None
        bar = progress_bar("Conditional score", None, "event", progress)
        with np.errstate(all="ignore"), bar:  # a step too far is refused as not finite

            def equations(beta: Array, share: float) -> tuple[Array, Array]:
                totals = self._totals(beta, share, bar.update)
                return totals.gradient, -totals.information

            zero = np.zeros(len(self._scaling.units))
            start = maximise(lambda beta: self._totals(beta, 0, bar.update), zero)
            root = None if start is None else follow_root(equations, start.beta, _near)
            return None if root is None else self._estimate(root)

    def _terms(self, block: RiskBlock, beta: Array, share: float) -> _Terms:
        errors = share * self._errors.estimate
        return _Terms(
            block, self._covariates[:, block.spells], beta, self._units, errors
        )

    def _totals(
        self, beta: Array, share: float, count: Callable[[int], None]
    ) -> _Totals:
        objective, score, jacobian = 0.0, 0 * beta, np.zeros((len(beta),) * 2)
        for block in self._fits.blocks():
            terms = self._terms(block, beta, share)
            objective += np.log(terms.weights[terms.own]).sum()
            score, jacobian = score + terms.score(), jacobian + terms.jacobian()
            count(len(block.own))
        return _Totals(beta, objective, score, -jacobian)

    def _estimate(self, beta: Array) -> HazardEstimate:
        spells, errors, k = self._fits.spells, self._errors, len(beta)
        rows = np.zeros((k + 1, len(spells.subject)))
        jacobian, by_errors = np.zeros((k, k)), np.zeros((k, len(errors.pairs)))
        for block in self._fits.blocks():
            terms = self._terms(block, beta, 1)
            rows[:, block.spells] += np.vstack(
                [terms.by_spell(), terms.weights.sum(axis=0)]
            )
            jacobian, by_errors = (
                jacobian + terms.jacobian(),
                by_errors + terms.by_errors(),
            )
        *scores, expected = spells.by_subject(rows, len(self._data.time))
        influences = influence(scores + by_errors @ errors.influences, jacobian)
        units, scales = self._scaling.units, self._scaling.scales
        squares = scales[np.array(errors.pairs)].prod(axis=1)
        return HazardEstimate(
            pairs=errors.pairs,
            values=np.append(units @ beta, squares * errors.estimate),
            influences=np.vstack(
                [units @ influences, squares[:, None] * errors.influences]
            ),
            model_covariance=None,
            counted=self.counted,
            expected=expected,
        )


def _near(last: Array, new: Array) -> bool:
    change = new - last
    return bool(change @ change <= _TRUST_RADIUS**2 * max(1.0, float(last @ last)))
