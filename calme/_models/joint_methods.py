"""Fit a joint design by one method, or say why that cannot be done."""

from functools import partial

import numpy as np

from calme._arrays import Array
from calme._design.joint import JointDesign
from calme._errors import ConvergenceError, DataError
from calme._estimators.joint.estimator import CALIBRATED, JointProblem
from calme._estimators.joint.glm import is_separated
from calme._estimators.joint.prediction import Predictor
from calme._inference.bootstrap import Resampling, resample_subjects
from calme._inference.estimating_equations import (
    empirical_sandwich,
    inverse_information,
)
from calme._messages import Notes, listing
from calme._results.coefficients import Coefficients
from calme._results.joint import METHODS, JointFit

_SE_LABELS = {
    "model": "model-based SEs",
    "sandwich": "sandwich SEs",
    "bootstrap": "bootstrap SEs",
}
#: With fewer subjects, or events, per coefficient, sandwich SEs run small.
_FEW_PER_COEFFICIENT = 10
_FLAT = (
    "does not vary between subjects beyond its measurement error, in at least one "
    "feature or combination of features"
)


def fit_joint(
    design: JointDesign, method: str, se: str, resampling: Resampling, notes: Notes
) -> JointFit:
    problem = JointProblem.of(
        design.family.name, design.y, design.covariates.values, design.visits.lines
    )
    _check_residual(design, problem)
    naive_root = problem.solve("naive")
    if naive_root is None:
        raise _no_naive_root(design)
    fit = partial(_fit, design, problem, resampling)
    if method == "naive":
        return fit("naive", naive_root, se, notes, None)
    naive = fit("naive", naive_root, "model", notes.quiet_copy(), None)
    root = problem.solve(method)
    if root is None:
        raise _no_root(design, problem, method, naive)
    _warn_of_weak_data(design, problem, root, se, notes)
    return fit(method, root, se, notes, naive)


def _fit(
    design: JointDesign,
    problem: JointProblem,
    resampling: Resampling,
    method: str,
    root: Array,
    se: str,
    notes: Notes,
    naive: JointFit | None,
) -> JointFit:
    family, k = design.family.name, len(design.names)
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
    return JointFit(
        _title="Joint model of an endpoint and a trajectory",
        _formula=str(design.formula),
        _sample=design.visits.frame.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=Coefficients(
            design.names, estimate[:k], covariance[:k, :k], _SE_LABELS[se]
        ),
        _design=design,
        _predictor=Predictor(
            method, family, root[:k], problem.coordinates, problem.population
        ),
        _variances=estimate[k:],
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
        covariance = empirical_sandwich(scores, jacobian)[np.ix_(reported, reported)]
        return units @ covariance @ units.T
    k = len(problem.coordinates.basis)
    dispersion = root[k] if problem.cohort.family == "gaussian" else 1.0
    covariance, beta = np.full_like(units, np.nan), units[:k, :k]
    covariance[:k, :k] = (
        beta @ inverse_information(jacobian[:k, :k], dispersion) @ beta.T
    )
    return covariance


def _check_residual(design: JointDesign, problem: JointProblem) -> None:
    exact = problem.coordinates.response_scale <= 1e-11 * np.abs(design.y).max()
    if exact and design.family.name == "gaussian":
        raise DataError(
            f"The endpoint '{design.response.label}' is an exact function of the "
            "covariates and the least-squares features. Choose an endpoint that was "
            "measured apart from them."
        )


def _warn_of_weak_data(
    design: JointDesign, problem: JointProblem, root: Array, se: str, notes: Notes
) -> None:
    if problem.marker_fit.singular[0]:
        notes.warn(
            f"'{design.visits.marker.label}' {_FLAT}, so the corrected coefficients are "
            "poorly determined. Use fewer terms in longitudinal=."
        )
    if design.family.name == "gaussian" and root[-2] <= 0:
        notes.warn(
            f"The dispersion of '{design.response.label}' is estimated at or below zero: "
            "the marker's error alone explains its residuals. The correction may be too "
            "large; check that the errors are independent and the trajectory fits."
        )
    size, what = len(design.y), "subjects"
    if design.family.name == "binomial":
        size = int(min(design.y.sum(), size - design.y.sum()))
        what = "subjects with the rarer endpoint"
    if se == "sandwich" and size < _FEW_PER_COEFFICIENT * len(design.names):
        notes.warn(
            f"There are only {size} {what} for {len(design.names)} coefficients. The "
            "sandwich SEs are large-sample ones and may be too small."
        )


def _no_naive_root(design: JointDesign) -> ConvergenceError:
    """Name the terms that separate the endpoint, dropping those that are not needed."""
    family, label = design.family.name, design.response.label
    columns, needed = design.columns.T, list(range(len(design.names)))
    if not is_separated(family, design.y, columns):
        return ConvergenceError(
            f"The {family} model of '{label}' on the least-squares features did not "
            "converge. Look for extreme values, or use fewer terms."
        )
    for k in reversed(range(design.covariates.terms.intercept, len(columns))):
        others = [j for j in needed if j != k]
        if others and is_separated(family, design.y, columns[others]):
            needed = others
    terms = [design.names[k] for k in needed if design.names[k] != "Intercept"]
    return ConvergenceError(
        f"Separation: '{label}' is predicted perfectly, for some or all subjects, by "
        f"{listing(terms)}, so a coefficient is infinite and no method has an estimate. "
        "Remove a term, or merge rare factor levels."
    )


def _no_root(
    design: JointDesign, problem: JointProblem, method: str, naive: JointFit
) -> ConvergenceError:
    marker, fits = design.visits.marker.label, problem.marker_fit
    if fits.singular[0]:
        cause = f"'{marker}' {_FLAT}"
    elif method in CALIBRATED and not fits.converged[0]:
        cause = f"the mixed model for '{marker}' did not converge"
    elif method == "calibration":
        cause = "there is separation of the endpoint by the calibrated features"
    else:
        lowest = naive.reliability.idxmin()
        cause = (
            "its equations have no root that continues the naive estimate, and any "
            "other root is spurious. That happens with few subjects, with noisy "
            f"features (the reliability of {lowest} is {naive.reliability[lowest]:.2f}), "
            "and near separation"
        )
    others = [
        f"method='{other}'"
        for other in METHODS
        if other not in (method, "naive")
        and (other != "refined" or design.family.name == "binomial")
        and problem.solve(other) is not None
    ]
    advice = (
        f"Try another method: {' or '.join(others)} has an estimate for these data. Or use"
        if others
        else "No other corrected method has an estimate either (method='naive' has a "
        "biased one). Try"
    )
    return ConvergenceError(
        f"The {METHODS[method]} has no estimate that can be trusted: {cause}. {advice} "
        "fewer features in longitudinal=, or a higher min_visits=."
    )
