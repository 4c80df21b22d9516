"""What makes a joint fit doubtful or impossible, in words that say what to try."""

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import ConvergenceError, DataError
from calme._core.messages import Notes, listing
from calme._core.numerics.scaling import whitener
from calme._core.outcomes.glm import separating_columns
from calme._joint_glm import scores
from calme._joint_glm.design import endpoint_columns
from calme._joint_glm.equations import EndpointEquations
from calme._joint_glm.estimators import CALIBRATED, METHODS
from calme._joint_glm.reliability import Reliability
from calme._joint_glm.results import JointGlmFit
from calme._joint_glm.several import Problem
from calme._trajectories.design import JointDesign
from calme._trajectories.diagnostics import warn_of_misfit

#: A count gets a warning past both this multiple of the poisson variance and this z.
_OVERDISPERSED, _BEYOND_CHANCE = 1.15, 2.5
#: With fewer subjects, or events, per coefficient, sandwich SEs run small.
_FEW_PER_COEFFICIENT = 10
#: A root is far if its Wald statistic is over this multiple of the naive one, plus this.
_FAR_ROOT, _FAR_ROOT_MARGIN = 1.5, 4.0
_FLAT = (
    "does not vary between subjects beyond its measurement error, in at least one "
    "feature or combination of features"
)


def check_residual(design: JointDesign, problem: Problem) -> None:
    exact = problem.coordinates.response_scale <= 1e-11 * np.abs(design.y).max()
    if exact and design.family.has_scale:
        raise DataError(
            f"The endpoint '{design.response.label}' is an exact function of the "
            "covariates and the least-squares features. Choose an endpoint that was "
            "measured apart from them."
        )


def warn_of_marker_model(design: JointDesign, problem: Problem, notes: Notes) -> None:
    if not problem.population_converged:
        notes.warn(
            f"The mixed model for {listing(design.markers.labels)} did not converge. The "
            "coefficients do not use it, but do not trust reliabilities or predictions."
        )


def warn_of_errors(design: JointDesign, notes: Notes) -> None:
    """The limits are about where a binary endpoint's coefficients move by a tenth."""
    warn_of_misfit(
        design.markers, notes, most_bend=0.08, most_spread=0.3, serial_warns=True
    )


def warn_of_weak_data(
    design: JointDesign, problem: Problem, root: Array, se: str, notes: Notes
) -> None:
    if problem.is_flat:
        notes.warn(
            f"{listing(design.markers.labels)} {_FLAT}, so the corrected coefficients are "
            "poorly determined. Use fewer terms in longitudinal=."
        )
    if design.family.has_scale and root[len(design.names)] <= 0:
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


def warn_of_poor_mixture(
    design: JointDesign, reliability: Reliability, has_check: bool, notes: Notes
) -> None:
    check = (
        "The summary shows the conditional score, which assumes no distribution, as a "
        "check; its SEs may be too small here."
        if has_check
        else "The conditional score, which would check that, has no estimate here."
    )
    notes.warn(
        f"A feature is poorly measured: {reliability.describe(design.markers.names)}. Its "
        f"coefficient then depends on the features being a mixture of two normals. {check} "
        "Fewer terms in longitudinal=, or a higher min_visits=, give a firmer answer."
    )
    doubtful = np.array(design.markers.names)[reliability.may_be_constant]
    if doubtful.size:
        notes.add(
            f"{listing(doubtful)} may not vary between subjects at all, so the profile's "
            "tests and intervals there are on two degrees of freedom."
        )


def warn_of_doubtful_root(
    fit: JointGlmFit, reliability: Reliability, notes: Notes
) -> None:
    """Where the two scores of a binary endpoint give small SEs to wrong estimates."""
    design, name = fit._design, METHODS[fit._method]
    cure = (
        "Use method='mixture'."
        if len(design.markers) == 1
        else "Check each marker alone by method='mixture', or use fewer terms in longitudinal=."
    )
    if reliability.is_poor:
        notes.warn(
            f"A feature is poorly measured: {reliability.describe(design.markers.names)}. "
            f"The {name} then finds effects that are not there far more often than its "
            f"p-values say. {cure}"
        )
    elif _evidence(fit) > _FAR_ROOT * _evidence(fit.unadjusted) + _FAR_ROOT_MARGIN:
        notes.warn(
            f"The {name} seems to have ended at a far root: its sandwich claims much more "
            "evidence for the features than the naive fit has, which no correction can "
            f"give. Expect estimates that are too large, and SEs that are too small. {cure}"
        )


def _evidence(fit: JointGlmFit) -> float:
    """The Wald statistic of all the features, by the sandwich."""
    q = len(fit._design.markers.names)
    basis = whitener(fit._influences()[-q:].T)
    return float(np.sum((fit._coefficients.estimate[-q:] @ basis) ** 2) / fit.ngroups)


def warn_of_overdispersion(
    design: JointDesign, problem: Problem, root: Array, notes: Notes
) -> None:
    """The two scores use a count's whole distribution, so a sandwich is no cure.

    Given the sufficient statistic, y's squared residuals should match its variance.
    """
    cohort, beta = problem.cohort, root[: len(design.names)]
    jets = EndpointEquations(
        scores.conditional, cohort, cohort.x, problem.error(root), beta
    ).jets
    assert jets.d is not None
    squares, excess = jets.b[0], 2 * jets.d[0]
    ratio = squares.sum() / (squares - excess).sum()
    if ratio > _OVERDISPERSED and excess.sum() > _BEYOND_CHANCE * np.linalg.norm(
        excess
    ):
        notes.warn(
            f"'{design.response.label}' varies {ratio:.1f} times as much as a poisson "
            "count would. That biases this method's estimates; method='calibration', "
            "for one marker, does not rely on the poisson variance."
        )


def separating_terms(design: JointDesign) -> list[str]:
    """A smallest set of the terms that separates the endpoint; empty if none does."""
    found = separating_columns(design.family, design.y, endpoint_columns(design).T)
    return [design.names[k] for k in found if design.names[k] != "Intercept"]


def warn_of_separation(design: JointDesign, terms: list[str], notes: Notes) -> None:
    notes.warn(
        f"{_separation(design, terms)}. Only Firth's penalty keeps the estimates finite, "
        "in the naive fit too, so report the profile intervals, not the SEs. Or remove a "
        "term, or merge rare factor levels."
    )


def no_naive_root(design: JointDesign, separating: list[str]) -> ConvergenceError:
    if not separating:
        return ConvergenceError(
            f"The {design.family.name} model of '{design.response.label}' on the "
            "least-squares features did not converge. Look for extreme values, or use "
            "fewer terms."
        )
    has_mixture = design.family.is_binary and len(design.markers) == 1
    other = (
        " Or use method='mixture', whose penalty keeps it finite."
        if has_mixture
        else ""
    )
    return ConvergenceError(
        f"{_separation(design, separating)}, so a coefficient is infinite. Remove a term, "
        f"or merge rare factor levels.{other}"
    )


def no_root(
    design: JointDesign, problem: Problem, method: str, reliability: Reliability
) -> ConvergenceError:
    marker = listing(design.markers.labels)
    if problem.is_flat:
        cause = f"{marker} {_FLAT}"
    elif method in CALIBRATED and not problem.population_converged:
        cause = f"the mixed model for {marker} did not converge"
    elif method == "calibration":
        cause = "there is separation of the endpoint by the calibrated features"
    elif method == "mixture":
        cause = "the search found no maximum of its likelihood"
    else:
        cause = (
            "its equations have no root that continues the naive estimate, and any "
            "other root is spurious. That happens with few subjects, with noisy "
            f"features ({reliability.describe(design.markers.names)}), and near separation"
        )
    others = [
        f"method='{other}'"
        for other in problem.methods
        if other not in (method, "naive") and problem.solve(other) is not None
    ]
    advice = (
        f"Try another method: {' or '.join(others)} has an estimate for these data. Or use"
        if others
        else "No other corrected method has an estimate either (method='naive' has a "
        "biased one). Try"
    )
    name = method if method == "mixture" else METHODS[method]
    return ConvergenceError(
        f"The {name} has no estimate that can be trusted: {cause}. {advice} "
        "fewer features in longitudinal=, or a higher min_visits=."
    )


def _separation(design: JointDesign, terms: list[str]) -> str:
    return (
        f"Separation: '{design.response.label}' is predicted perfectly, for some or all "
        f"subjects, by {listing(terms)}"
    )
