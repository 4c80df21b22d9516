"""Maximise the joint likelihood by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.curvature import absolute_inverse
from calme._core.numerics.groups import Groups
from calme._core.numerics.memory import keep_freed_memory
from calme._core.numerics.mixed import MixedProblem
from calme._core.outcomes.glmm.rules import Rule
from calme._core.progress import progress_bar
from calme._joint_cox.follow_up import FollowUp, HazardEstimate
from calme._joint_cox.likelihood.model import JointModel
from calme._joint_cox.likelihood.parameters import JointParameters
from calme._joint_cox.likelihood.posterior import FeaturePosterior, FollowUpBlock

_ITERATIONS, _HALVINGS = 60, 30
#: Twice the gain that the next step predicts, at which the search ends.
_CONVERGED = 1e-6
#: The first steps take this many nodes for each feature, until that gain is below _NEAR.
_ROUGH_NODES, _NEAR = 3, 1.0
#: A step may lower the log-likelihood by this much for each thousand subjects, or part
#: of one: the value and the score have different errors of quadrature.
_SLACK = 0.01
#: A variance that starts at zero could not leave it. This is in the marker's variances.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class JointMaximum:
    """The likelihood at one point; after `maximise_likelihood`, at its maximum."""

    model: JointModel
    parameters: JointParameters
    value: float  #: in standard units
    scores: Array  #: (parameters, n)
    covariance: Array  #: the inverse of the information
    expected: Array  #: (n,) events

    @property
    def step(self) -> Array:
        """Newton's, shortened so that no log SD moves by more than 1."""
        step = self.covariance @ self.scores.sum(axis=1)
        return step / max(1, np.abs(step[-len(self.parameters.log_sds) - 1 :]).max())

    def estimate(self, event: Array) -> HazardEstimate:
        theta, scaling = self.parameters, self.model.scaling
        k, scale = len(scaling.units), scaling.scales[0]
        error_variance = scale**2 * np.exp(2 * theta.log_error_sd)
        gradient = np.zeros((k + 1, len(self.scores)))
        gradient[:k, :k], gradient[k, -1] = scaling.units, 2 * error_variance
        return HazardEstimate(
            pairs=((0, 0),),
            values=np.append(scaling.units @ theta.vector[:k], error_variance),
            influences=gradient @ self.covariance @ self.scores,
            model_covariance=gradient @ self.covariance @ gradient.T,
            counted=event,
            expected=self.expected,
        )


def maximise_likelihood(
    data: FollowUp, progress: bool | None = None
) -> JointMaximum | None:
    """None if the search does not converge."""
    keep_freed_memory()
    model = JointModel.of(data)
    blocks, theta = list(model.blocks(data, model.rule())), _start(model, data)
    bar = progress_bar("Joint likelihood", None, "step", progress)
    with np.errstate(all="ignore"), bar:  # a step too far is refused as not finite
        rough = partial(
            _evaluate, model, blocks, Rule(len(theta.log_sds), _ROUGH_NODES)
        )
        if near := _climb(rough, theta, _NEAR, bar.update):
            theta = near.parameters.moved(near.step)
        exact = partial(_evaluate, model, blocks, model.rule())
        return _climb(exact, theta, _CONVERGED, bar.update)


def _climb(
    evaluate: Callable[[JointParameters], JointMaximum | None],
    start: JointParameters,
    tolerance: float,
    tick: Callable[[int], object],
) -> JointMaximum | None:
    """Step until twice the gain that the next step predicts is below ``tolerance``."""
    point = evaluate(start)
    for _ in range(_ITERATIONS):
        if point is None or point.scores.sum(axis=1) @ point.step < tolerance:
            return point
        theta, step = point.parameters, point.step
        least = point.value - _SLACK * (1 + len(point.expected) // 1000)
        point = None
        for _ in range(_HALVINGS):
            trial = evaluate(theta.moved(step))
            if trial is not None and trial.value >= least:
                point = trial
                break
            step = step / 2
        tick(1)
    return None


def _evaluate(
    model: JointModel, blocks: list[FollowUpBlock], rule: Rule, theta: JointParameters
) -> JointMaximum | None:
    n, size = sum(len(b.subjects) for b in blocks), len(theta.vector)
    value, information = 0.0, np.zeros((size, size))
    scores, expected = np.empty((size, n)), np.empty(n)
    for block in blocks:
        posterior = FeaturePosterior(block, theta, rule)
        value += posterior.values.sum()
        information += posterior.information()
        scores[:, block.subjects] = posterior.scores
        expected[block.subjects] = posterior.expected_events
        if not np.isfinite(value + information.sum()):
            return None
    return JointMaximum(
        model=model,
        parameters=theta,
        value=value,
        scores=scores,
        covariance=absolute_inverse(information),
        expected=expected,
    )


def _start(model: JointModel, data: FollowUp) -> JointParameters:
    """The marker's own mixed model, and each piece's events over its exposure."""
    data, pieces = model.scaling.apply(data), model.pieces
    events = np.bincount(pieces.index(data.time[data.event]), minlength=len(pieces))
    log_hazards = np.log(events / pieces.exposures(data.time).sum(axis=1))
    (readings,), n = data.readings, len(data.time)
    (rows, q), sizes = readings.design.shape, readings.groups.sizes
    regressors = np.column_stack([np.ones(n), data.covariates])[readings.subject]
    fixed = (readings.design[:, :, None] * regressors[:, None]).reshape(rows, -1)
    groups = Groups.from_sizes(sizes[sizes > 0])
    fit = MixedProblem.of(fixed, readings.design, readings.w, groups, reml=False).fit()
    covariance = fit.cov_re[0] + _LEAST_VARIANCE * np.eye(q)
    return JointParameters.of_moments(
        log_hazards, fit.coefficients[0].reshape(q, -1), covariance, fit.scale[0]
    )
