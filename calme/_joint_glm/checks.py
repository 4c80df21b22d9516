"""What makes a joint fit doubtful or impossible, in words that say what to try."""

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import ConvergenceError, DataError
from calme._core.messages import Notes, listing
from calme._core.outcomes.glm import is_separated
from calme._joint_glm.cohort import Parameters
from calme._joint_glm.estimators import CALIBRATED, JointProblem
from calme._joint_glm.results import METHODS, JointGlmFit
from calme._trajectories.design import JointDesign

#: A count gets a warning past both this multiple of the poisson variance and this z.
_OVERDISPERSED, _BEYOND_CHANCE = 1.15, 2.5
#: With fewer subjects, or events, per coefficient, sandwich SEs run small.
_FEW_PER_COEFFICIENT = 10
_FLAT = (
    "does not vary between subjects beyond its measurement error, in at least one "
    "feature or combination of features"
)


def check_residual(design: JointDesign, problem: JointProblem) -> None:
    exact = problem.coordinates.response_scale <= 1e-11 * np.abs(design.y).max()
    if exact and design.family.has_scale:
        raise DataError(
            f"The endpoint '{design.response.label}' is an exact function of the "
            "covariates and the least-squares features. Choose an endpoint that was "
            "measured apart from them."
        )


def warn_of_weak_data(
    design: JointDesign, problem: JointProblem, root: Array, se: str, notes: Notes
) -> None:
    if problem.marker_fit.singular[0]:
        notes.warn(
            f"'{design.visits.marker.label}' {_FLAT}, so the corrected coefficients are "
            "poorly determined. Use fewer terms in longitudinal=."
        )
    if Parameters.of(root, design.family).dispersion <= 0:
        notes.warn(
            f"The dispersion of '{design.response.label}' is estimated at or below zero: "
            "the marker's error alone explains its residuals. The correction may be too "
            "large; check that the errors are independent and the trajectory fits."
        )
    size, what = len(design.y), "subjects"
    if design.family.is_binary:
        size = int(min(design.y.sum(), size - design.y.sum()))
        what = "subjects with the rarer endpoint"
    if se == "sandwich" and size < _FEW_PER_COEFFICIENT * len(design.names):
        notes.warn(
            f"There are only {size} {what} for {len(design.names)} coefficients. The "
            "sandwich SEs are large-sample ones and may be too small."
        )


def warn_of_overdispersion(
    design: JointDesign, problem: JointProblem, root: Array, notes: Notes
) -> None:
    """The two scores use a count's whole distribution, so a sandwich is no cure."""
    ratio, statistic = problem.overdispersion(root)
    if ratio > _OVERDISPERSED and statistic > _BEYOND_CHANCE:
        notes.warn(
            f"'{design.response.label}' varies {ratio:.1f} times as much as a poisson "
            "count would. That biases this method's estimates; method='calibration' "
            "does not rely on the poisson variance."
        )


def no_naive_root(design: JointDesign) -> ConvergenceError:
    """Name the terms that separate the endpoint, dropping those that are not needed."""
    family, label = design.family, design.response.label
    columns, needed = design.columns.T, list(range(len(design.names)))
    if not is_separated(family, design.y, columns):
        return ConvergenceError(
            f"The {family.name} model of '{label}' on the least-squares features did not "
            "converge. Look for extreme values, or use fewer terms."
        )
    for k in reversed(range(design.fixed.terms.intercept, len(columns))):
        others = [j for j in needed if j != k]
        if others and is_separated(family, design.y, columns[others]):
            needed = others
    terms = [design.names[k] for k in needed if design.names[k] != "Intercept"]
    return ConvergenceError(
        f"Separation: '{label}' is predicted perfectly, for some or all subjects, by "
        f"{listing(terms)}, so a coefficient is infinite and no method has an estimate. "
        "Remove a term, or merge rare factor levels."
    )


def no_root(
    design: JointDesign, problem: JointProblem, method: str, naive: JointGlmFit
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
        and (other != "refined" or design.family.is_binary)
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
