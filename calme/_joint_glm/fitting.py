"""Fit a joint design by one method, and label the answer."""

from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.bootstrap import Resampling, resample_subjects
from calme._core.inference.sandwich import influence, sandwich
from calme._core.messages import Notes
from calme._core.results.coefficients import Coefficients
from calme._joint_glm import checks
from calme._joint_glm.cohort import Parameters
from calme._joint_glm.estimators import CONDITIONED, JointProblem
from calme._joint_glm.prediction import Predictor
from calme._joint_glm.results import JointGlmFit
from calme._trajectories.design import JointDesign


def fit_joint(
    design: JointDesign, method: str, se: str, resampling: Resampling, notes: Notes
) -> JointGlmFit:
    problem = JointProblem.of(
        design.family, design.y, design.fixed.values, design.visits.lines
    )
    checks.check_residual(design, problem)
    naive_root = problem.solve("naive")
    if naive_root is None:
        raise checks.no_naive_root(design)
    fit = partial(_fit, design, problem, resampling)
    if method == "naive":
        return fit("naive", naive_root, se, notes, None)
    naive = fit("naive", naive_root, "model", notes.quiet_copy(), None)
    root = problem.solve(method)
    if root is None:
        raise checks.no_root(design, problem, method, naive)
    checks.warn_of_weak_data(design, problem, root, se, notes)
    if design.family.is_count and method in CONDITIONED:
        checks.warn_of_overdispersion(design, problem, root, notes)
    return fit(method, root, se, notes, naive)


def _fit(
    design: JointDesign,
    problem: JointProblem,
    resampling: Resampling,
    method: str,
    root: Array,
    se: str,
    notes: Notes,
    naive: JointGlmFit | None,
) -> JointGlmFit:
    family, k = design.family, len(design.names)
    units = problem.coordinates.units(family, design.visits.basis)
    if not problem.marker_fit.converged[0]:
        notes.warn(
            f"The mixed model for '{design.visits.marker.label}' did not converge. The "
            "coefficients do not use it, but do not trust reliabilities or predictions."
        )
    draws = None
    if se == "bootstrap":
        statistic = partial(
            _replicate, problem, method, design.resampling_order(), units
        )
        n = len(design.y)
        draws = resample_subjects(statistic, n, resampling, notes, cost=40 * n)
        covariance = draws.covariance(len(root))
    else:
        covariance = _closed_form(problem, method, root, se, units)
    estimate = units @ root
    *dispersion, error_variance = estimate[k:]
    return JointGlmFit(
        _title="Joint model of an endpoint and a trajectory",
        _formula=str(design.formula),
        _sample=design.visits.frame.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=Coefficients(design.names, estimate[:k], covariance[:k, :k], se),
        _design=design,
        _predictor=Predictor(
            method, family, root[:k], problem.coordinates, problem.population
        ),
        _dispersion=float(*dispersion) if dispersion else None,
        _error_variance=float(error_variance),
        _variance_errors=np.sqrt(np.diag(covariance)[k:]),
        _reliability=problem.reliability(design.visits.basis),
        _naive=naive,
    )


def _replicate(
    problem: JointProblem, method: str, order: Array, units: Array, counts: Array
) -> Array:
    return problem.replicate(method, order, counts) @ units.T


def _closed_form(
    problem: JointProblem, method: str, root: Array, se: str, units: Array
) -> Array:
    """The covariance in the user's units. A model-based one has NaN for the variances."""
    scores, jacobian = problem.system(method, root)
    if se == "sandwich":
        reported = [*range(len(root) - 1), -1]
        covariance = sandwich(influence(scores, jacobian)[reported])
        return units @ covariance @ units.T
    k = len(problem.coordinates.basis)
    dispersion = Parameters.of(root, problem.cohort.family).dispersion
    covariance, beta = np.full_like(units, np.nan), units[:k, :k]
    covariance[:k, :k] = dispersion * beta @ np.linalg.inv(-jacobian[:k, :k]) @ beta.T
    return covariance
