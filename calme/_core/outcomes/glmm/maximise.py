"""Maximise the penalised likelihood by Newton's method, climbing a ladder of rules.

Steps and information come from a working rule. Near its maximum the next rule's score is
taken too. If that would move the estimates much, it becomes the working rule. Otherwise
the difference is added to the working score, so that the answer is the finer rule's at
the cost of the coarser. Distances are in standard errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.outcomes.glmm.likelihood import LikelihoodPoint, MarginalLikelihood
from calme._core.outcomes.glmm.rules import Ladder
from calme._core.outcomes.glmm.smoothing import choose_penalty

DIFFERENCE = 1e-6
_MOST_PASSES, _MOST_HALVINGS, _MOST_DAMPINGS = 100, 25, 3
#: After these many passes: settle for less, take the full information, and freeze λ.
_LATE, _SLOW, _FROZEN = 20, 25, 40
#: At these distances: check the rule, take the full information, and stop.
_NEAR, _CLOSE, _DONE, _DONE_LATE = 0.5, 0.1, 0.002, 0.02
#: After these moves, take again the working information, the full one, and the finer rule.
_STALE_WORKING, _STALE_FULL, _STALE_CHECK = 0.5, 0.03, 2.0
#: With more subjects, the likelihood is more nearly quadratic over an SE, and the limits
#: on a move and on the working rule's error grow as the root of their number.
_MANY_SUBJECTS = 500
#: No θ or φ moves by more than this share of its size, or of 1.
_LONGEST_MOVE = 0.4


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum:
    point: LikelihoodPoint  #: by the finest rule that was used
    working: LikelihoodPoint  #: by the working rule
    information: Array  #: B, without the penalty
    penalty: Array  #: the diagonal of S, for all parameters
    covariance: Array  #: (B + S)⁻¹
    converged: bool
    #: If the ladder ran out, the SEs by which its last two rules disagree; otherwise 0.
    quadrature_error: float


class LadderAscent:
    """The state of one maximisation."""

    def __init__(
        self,
        likelihood: MarginalLikelihood,
        start: Array,
        ladder: Ladder,
        smooths: Sequence[slice],
        *,
        reml: bool,
    ) -> None:
        self.likelihood, self.smooths, self.reml = likelihood, smooths, reml
        self.rules, self.tolerance = list(ladder.rules), ladder.tolerance
        self.slack = np.sqrt(max(len(likelihood.groups) / _MANY_SUBJECTS, 1))
        self.point = likelihood.at(start, self.rules[0])
        self.penalty, self.correction = np.zeros((2, len(start)))
        for smooth in smooths:
            self.penalty[smooth] = 1
        self.information, self.covariance = np.zeros((2, len(start), len(start)))
        self.taken_at: Array | None = None  #: where the information was last taken
        self.checked_at: Array | None = None  #: where the finer rule was last taken
        self.is_full, self.error = False, 0.0

    def run(self) -> Maximum:
        for passes in range(_MOST_PASSES):
            stale = _STALE_FULL if self.is_full else _STALE_WORKING
            if self._has_moved(self.taken_at, stale):
                self._update_information()
            if not np.isfinite(self.information.sum() + self.point.loglik):
                break
            if self.smooths and passes < _FROZEN:
                self._update_penalty()
            self.covariance, escape = _invert(self.information + np.diag(self.penalty))
            if self._is_due_a_check() and self._climbs(self._finer()):
                continue
            score, distance = self._criterion(self.point)[1], self._distance()
            step = self.covariance @ score
            if escape is not None and distance < _NEAR:
                step += np.copysign(0.5, escape @ score) * escape
            elif self.is_full and distance < _enough(passes):
                if maximum := self._finish(step):
                    return maximum
                continue
            is_stuck = not self._advance(step)
            if self._distance() > distance / 2:
                self.taken_at = None  # the information foresaw the step badly
            if is_stuck and self.is_full:
                return self._maximum(self.point, converged=distance < _CLOSE)
            is_close = distance < _CLOSE * self.slack
            if not self.is_full and (is_stuck or is_close or passes >= _SLOW):
                self.is_full, self.taken_at = True, None
        return self._maximum(self.point, converged=False)

    def _has_moved(self, since: Array | None, limit: float) -> bool:
        if since is None:
            return True
        moves = (self.point.parameters - since) / np.sqrt(np.diag(self.covariance))
        return not np.abs(moves).max() < limit * self.slack

    def _is_due_a_check(self) -> bool:
        """Whether to take the finer rule now. A correction that is stale is dropped."""
        if len(self.rules) == 1 or not self._has_moved(self.checked_at, _STALE_CHECK):
            return False
        self.correction[:], self.checked_at = 0, None
        return self._distance() < _NEAR * self.slack

    def _criterion(self, point: LikelihoodPoint) -> tuple[float, Array]:
        """The value that is maximised, and its gradient."""
        at, (value, score) = point.parameters, self._unpenalised(point)
        value += float((self.correction - self.penalty * at / 2) @ at)
        return value, score + self.correction - self.penalty * at

    def _unpenalised(self, point: LikelihoodPoint) -> tuple[float, Array]:
        if not self.reml:
            return point.loglik, point.score
        value, gradient = point.restriction(self.penalty[self.likelihood.beta])
        return point.loglik + value, point.score + gradient

    def _distance(self) -> float:
        return self._length(self._criterion(self.point)[1])

    def _length(self, score: Array) -> float:
        return float(np.sqrt(np.abs(score @ self.covariance @ score)))

    def _update_information(self) -> None:
        """Difference the score, along θ and φ alone until the maximum is close."""
        point, p = self.point, self.likelihood.beta.stop
        first = 0 if self.is_full and not self.likelihood.family.is_linear else p
        steps = DIFFERENCE * np.eye(len(point.parameters))[first:]
        moved = np.array([self._unpenalised(point.moved(h))[1] for h in steps])
        rows = (self._unpenalised(point)[1] - moved) / DIFFERENCE
        information = np.empty_like(self.information)
        if first:
            information[:p, :p] = point.working_information
        information[:, first:] = rows.T
        information[first:] = rows
        self.information = (information + information.T) / 2
        self.taken_at = point.parameters

    def _update_penalty(self) -> None:
        beta, point = self.likelihood.beta, self.point
        information = self.information[beta, beta]
        b = information @ point.parameters[beta] + (point.score + self.correction)[beta]
        self.penalty[beta] = choose_penalty(
            information, b, self.penalty[beta], self.smooths
        )

    def _finer(self) -> LikelihoodPoint:
        if len(self.rules) == 1:
            return self.point
        return self.likelihood.at(self.point.parameters, self.rules[1], self.point)

    def _climbs(self, finer: LikelihoodPoint) -> bool:
        """Move to the ``finer`` rule, or else correct the working score by it."""
        difference = finer.score - self.point.score
        error = self._length(difference)
        self.error = error if error > self.tolerance * self.slack else 0.0
        climbs = self.error > 0 and len(self.rules) > 2
        if climbs:
            self.point, self.rules, self.taken_at = finer, self.rules[1:], None
        self.correction = np.zeros_like(difference) if self.error else difference
        self.checked_at = None if climbs else self.point.parameters
        return climbs

    def _advance(self, step: Array) -> bool:
        """Take as much of ``step`` as raises the criterion; False if none does."""
        rest = slice(self.likelihood.beta.stop, None)
        room = _LONGEST_MOVE * np.maximum(np.abs(self.point.parameters[rest]), 1)
        value = self._criterion(self.point)[0]
        for failures in range(_MOST_HALVINGS):
            damped = _damped(step, self.covariance[:, rest], rest, room)
            trial = self.point.moved(damped / 2 ** max(failures - 1, 0))
            is_finite = np.isfinite(trial.loglik + trial.score.sum())
            if is_finite and self._criterion(trial)[0] > value - 1e-13 * abs(value):
                self.point = trial
                return True
            if failures < _MOST_DAMPINGS:
                room = room * (np.abs(damped[rest]) / room).max() / 2
        return False

    def _finish(self, step: Array) -> Maximum | None:
        """Take the last step. None if the finer rule shows that it was not the last."""
        self._advance(step)
        if self.error:
            return self._maximum(self.point, converged=True)
        finer = self._finer()
        unforeseen = self._length(finer.score - self.point.score - self.correction)
        if unforeseen > self.tolerance / 5 > 0:
            self._climbs(finer)
            return None
        return self._maximum(finer, converged=True)

    def _maximum(self, point: LikelihoodPoint, *, converged: bool) -> Maximum:
        return Maximum(
            point=point,
            working=self.point,
            information=self.information,
            penalty=self.penalty,
            covariance=self.covariance,
            converged=converged,
            quadrature_error=self.error,
        )


def _enough(passes: int) -> float:
    """The distance at which to stop. With a singular L, Newton creeps along a valley."""
    return _DONE if passes < _LATE else _DONE_LATE if passes < _FROZEN else _CLOSE


def _damped(step: Array, covariance: Array, rest: slice, room: Array) -> Array:
    """Levenberg's step: a ridge on θ and φ grows until their moves fit in the ``room``.

    Shortening the whole step would let one flat direction hold back all the others.
    """
    ridge, own = 0.0, step[rest]
    while (np.abs(own) > room).any() and ridge < 1e30:
        ridge = 1.5 * ridge or 0.1 / np.trace(covariance[rest])
        own = np.linalg.solve(np.eye(len(own)) + ridge * covariance[rest], step[rest])
    return step - ridge * covariance @ own


def _invert(information: Array) -> tuple[Array, Array | None]:
    """The inverse, with eigenvalues made positive; and at a saddle, an SE's way out.

    θ_k = 0 is often stationary, so a step that lands there could end at a saddle.
    """
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    root = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-9))
    return root @ root.T, (root[:, 0] if values[0] < -1e-3 else None)
