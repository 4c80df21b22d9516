"""Solve each estimator's equations. A function returns None if no root can be trusted.

With no measurement error every estimator is the GLM, which has one root. The estimate
is that root, followed as the error grows to its real size. Other roots of the
sufficiency and conditional equations are not consistent.
"""

from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.continuation import Nearness, follow_root
from calme._core.outcomes.glm import fit_glm
from calme._joint_glm import scores
from calme._joint_glm.calibration import Calibrated
from calme._joint_glm.cohort import Cohort
from calme._joint_glm.equations import EndpointEquations, conditioned_system

#: A subject whose x̂ has this many times the median's variance can mislead the search.
_IMPRECISE = 20
#: One step may move the linear predictor by this share of its spread.
_TRUST_RADIUS = 0.2


def plug_in_root(cohort: Cohort, x: Array, error: Array | None = None) -> Array | None:
    """θ of the GLM on (Z, x). A gaussian φ leaves out what ``error`` explains."""
    columns = np.vstack([cohort.covariates, x])
    beta = fit_glm(cohort.family, cohort.y, columns)
    if beta is None or not cohort.family.has_scale:
        return beta
    phi, slopes = np.mean((cohort.y - beta @ columns) ** 2), beta[-len(x) :]
    if error is not None:
        phi -= slopes @ error.mean(axis=-1) @ slopes
    return np.append(beta, phi)


def refined_root(cohort: Cohort, features: Calibrated) -> Array | None:
    """θ of refined calibration, followed from that of regression calibration."""
    x, error = features.mean, features.covariance

    def equations(theta: Array, share: float) -> tuple[Array, Array]:
        endpoint = EndpointEquations(scores.refined, cohort, x, share * error, theta)
        return endpoint.scores().sum(axis=1), endpoint.jacobian()

    start = plug_in_root(cohort, x)
    return (
        None
        if start is None
        else follow_root(equations, start, _near(cohort.covariates, x))
    )


def conditioned_root(score: scores.Score, cohort: Cohort) -> Array | None:
    """The root (θ, σ²) of the sufficiency or the conditional score.

    Imprecise subjects wait until the others' root is found, and then gain weight by
    degrees. They go along from the start only if the others alone have no GLM: as a
    second try after a failed search, that route ends at spurious roots.
    """
    precise = cohort.imprecision <= _IMPRECISE
    core = cohort.take(np.flatnonzero(precise))
    naive = plug_in_root(core, core.x) if core.df_resid.any() else None
    if naive is None:
        core, naive = cohort, plug_in_root(cohort, cohort.x)
    if naive is None:
        return None
    start, near = np.append(naive, core.error_variance), _near(core.covariates, core.x)
    root = follow_root(partial(_summed, score, core), start, near)
    if root is None or len(core.y) == len(cohort.y):
        return root

    def admitting(parameters: Array, weight: float) -> tuple[Array, Array]:
        return _summed(score, cohort, parameters, 1.0, np.where(precise, 1, weight))

    return follow_root(admitting, root, near)


def _summed(
    score: scores.Score,
    cohort: Cohort,
    parameters: Array,
    share: float,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    system = conditioned_system(score, cohort, parameters, share, weights)
    return system.scores.sum(axis=1), system.jacobian


def _near(covariates: Array, x: Array) -> Nearness:
    """Measure a step by the SD of the change that it makes to the linear predictor."""
    covariance = np.atleast_2d(np.cov(np.vstack([covariates, x])))
    k = len(covariance)

    def near(last: Array, new: Array) -> bool:
        beta, change = last[:k], new[:k] - last[:k]
        spread = max(1, beta @ covariance @ beta)
        return bool(change @ covariance @ change <= _TRUST_RADIUS**2 * spread)

    return near
