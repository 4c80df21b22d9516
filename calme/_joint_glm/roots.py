"""Solve each estimator's equations. A function returns None if no root can be trusted.

With no measurement error every estimator is the GLM, which has one root. The estimate
is that root, followed as the error grows to its real size. Other roots of the
sufficiency and conditional equations are not consistent.
"""

from collections.abc import Callable

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.continuation import Nearness, follow_root
from calme._core.outcomes.glm import fit_glm
from calme._joint_glm import scores
from calme._joint_glm.calibration import Calibrated
from calme._joint_glm.cohort import Cohort, Endpoints
from calme._joint_glm.equations import EndpointEquations, conditioned_system

#: A subject whose x̂ has this many times the median's variance can mislead the search.
IMPRECISE = 20
#: One step may move the linear predictor by this share of its spread.
_TRUST_RADIUS = 0.2

#: (parameters, share of the error, subjects' weights) -> Σψ and its Jacobian.
_Weighted = Callable[[Array, float, Array | None], tuple[Array, Array]]


def plug_in_root(
    cohort: Endpoints, x: Array, error: Array | None = None
) -> Array | None:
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


def naive_root(cohort: Endpoints) -> Array | None:
    """θ of the GLM on x̂, with the unbiased dispersion that other software reports."""
    theta = plug_in_root(cohort, cohort.x)
    if theta is not None and cohort.family.has_scale:
        *beta, dispersion = theta
        return np.array(
            [*beta, dispersion * len(cohort.y) / (len(cohort.y) - len(beta))]
        )
    return theta


def conditioned_root(score: scores.Score, cohort: Cohort) -> Array | None:
    """The root (θ, σ²) of the sufficiency or the conditional score."""
    precise = cohort.imprecision <= IMPRECISE
    df_resid = cohort.df_resid[precise].sum()
    variance = (
        cohort.rss[precise].sum() / df_resid if df_resid else cohort.error_variance
    )

    def equations(subjects: Array) -> _Weighted:
        own = cohort.take(subjects)

        def summed(
            parameters: Array, share: float, weights: Array | None
        ) -> tuple[Array, Array]:
            system = conditioned_system(score, own, parameters, share, weights)
            return system.scores.sum(axis=1), system.jacobian

        return summed

    return _continued(cohort, equations, precise | (df_resid == 0), [variance])


def known_error_root(
    score: scores.Score, cohort: Endpoints, error: Array
) -> Array | None:
    """The root θ of either score, given the (q, q, n) ``error`` covariance of x̂."""

    def equations(subjects: Array) -> _Weighted:
        own, own_error = cohort.take(subjects), error.take(subjects, axis=-1)

        def summed(
            theta: Array, share: float, weights: Array | None
        ) -> tuple[Array, Array]:
            endpoint = EndpointEquations(
                score, own, own.x, share * own_error, theta, weights
            )
            return endpoint.scores().sum(axis=1), endpoint.jacobian()

        return summed

    return _continued(cohort, equations, cohort.imprecision <= IMPRECISE, [])


def _continued(
    cohort: Endpoints,
    equations: Callable[[Array], _Weighted],
    precise: Array,
    variances: list[float],
) -> Array | None:
    """Follow the naive root, to which the ``variances`` are appended.

    Imprecise subjects wait until the others' root is found, and then gain weight by
    degrees. They go along from the start only if the others alone have no GLM: as a
    second try after a failed search, that route ends at spurious roots.
    """
    everyone = np.arange(len(precise))
    for first in (everyone[precise], everyone):
        core = cohort.take(first)
        if (naive := plug_in_root(core, core.x)) is not None:
            break
    else:
        return None
    near, of_core = _near(core.covariates, core.x), equations(first)
    root = follow_root(
        lambda at, t: of_core(at, t, None), np.append(naive, variances), near
    )
    if root is None or len(first) == len(everyone):
        return root
    of_all = equations(everyone)
    return follow_root(lambda at, t: of_all(at, 1, np.where(precise, 1, t)), root, near)


def _near(covariates: Array, x: Array) -> Nearness:
    """Measure a step by the SD of the change that it makes to the linear predictor."""
    covariance = np.atleast_2d(np.cov(np.vstack([covariates, x])))
    k = len(covariance)

    def near(last: Array, new: Array) -> bool:
        beta, change = last[:k], new[:k] - last[:k]
        spread = max(1, beta @ covariance @ beta)
        return bool(change @ covariance @ change <= _TRUST_RADIUS**2 * spread)

    return near
