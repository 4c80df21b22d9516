"""The steps of `calme.lme` that can refuse the data, or leave a note about them."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.identifiability import check_design_identified
from calme._core.errors import ConvergenceError, DataError
from calme._core.messages import Notes, listing
from calme._core.numerics.mixed import MixedProblem
from calme._core.outcomes.mixed import OrdinaryMixed, RowWeighting, design_problem
from calme._core.results.random_effects import RandomEffects

_BOUNDARY = (
    "The covariance of the subject effects is singular: a variance is 0, or a "
    "correlation is 1 or -1. That is a valid fit, but a simpler random part may do."
)
#: With fewer subjects than this, 95% intervals of each kind cover under about 92%.
_FEWEST_SUBJECTS = {"sandwich": 10, "bootstrap": 15}
#: A jackknife variance is noted if it is this many times the model's, and surely above it.
_SHORT, _STANDARD_ERRORS = 1.5, 2.5


def checked_problem(design: Design, notes: Notes, *, reml: bool) -> MixedProblem:
    """The design's own mixed model, if its variance components can be estimated."""
    problem = design_problem(design, reml=reml)
    if not problem.df_resid.any():
        raise DataError(
            f"No subject in '{design.group}' has more rows than its effects "
            f"{listing(design.random_matrix.names)}, so these cannot be told from the "
            "residual. Use a simpler random part, such as '~ 1 | id'."
        )
    check_design_identified(design, notes)
    return problem


def converged_fit(design: Design, problem: MixedProblem) -> OrdinaryMixed:
    model = OrdinaryMixed.of(problem, RowWeighting.of(design))
    rounding = 1e-20 * design.y.var() * design.prior_weights.mean()
    if not model.fit.converged[0] or model.fit.scale[0] < rounding:
        raise ConvergenceError(
            f"The mixed model for '{design.response.label}' did not converge. Check "
            "that the response varies within subjects by more than the predictors "
            "explain, or use a simpler random part."
        )
    return model


def own_effects(design: Design, model: OrdinaryMixed, notes: Notes) -> RandomEffects:
    fit, singular = model.fit, bool(model.fit.singular[0])
    if singular:
        notes.add(_BOUNDARY)
    return RandomEffects(
        design.random_matrix.names,
        fit.cov_re[0],
        float(fit.scale[0]),
        model.effects(),
        singular,
        model.problem.diagonal,
    )


def check_enough_subjects(design: Design, se: str, notes: Notes) -> None:
    subjects = len(design.sample.groups)
    if subjects >= _FEWEST_SUBJECTS.get(se, 0):
        return
    if not (design.confounders or design.mismeasured or design.survey):
        cure = "Use se='model', whose degrees of freedom allow for that."
    elif subjects >= _FEWEST_SUBJECTS["sandwich"]:
        cure = "Use se='sandwich'."
    else:
        cure = "Treat borderline tests with caution."
    notes.warn(f"With {subjects} subjects, the {se}'s intervals are too short. {cure}")


def note_short_errors(
    design: Design, covariance: Array, deletion_effects: Array, notes: Notes
) -> None:
    """Note a coefficient that varies between subjects by more than the model allows."""
    squares = deletion_effects**2 / np.diag(covariance)[:, None]
    ratio, subjects = squares.sum(axis=1), squares.shape[1]
    least = ratio - _STANDARD_ERRORS * np.sqrt(subjects) * squares.std(axis=1, ddof=1)
    short = (ratio > _SHORT) & (least > 1)
    if short.any():
        k = int(np.where(short, ratio, 0).argmax())
        notes.add(
            f"By the differences between subjects, the SE of '{design.fixed.names[k]}' "
            f"is {np.sqrt(ratio[k]):.1f} times the model's. A random slope may be "
            "missing, or the errors' variances unequal. Add the slope, or use "
            "se='sandwich'."
        )


def note_binary_response(design: Design, notes: Notes) -> None:
    if np.isin(design.y, (0, 1)).all():
        notes.add(
            f"'{design.response.label}' is 0 or 1, so this is a linear model of its "
            "probability. For odds ratios, use calme.fit with family='binomial'."
        )
