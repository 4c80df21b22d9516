"""Why a generalized linear model has no fit, and when its fit misleads."""

import numpy as np

from calme._core.design.design import Design
from calme._core.errors import CalmeError, ConvergenceError, DataError
from calme._core.messages import Notes, listing
from calme._core.outcomes.events import check_events
from calme._core.outcomes.glm import Glm, GlmProblem, separating_columns

#: Past this multiple of the family's variance, 95% intervals cover less than 93%.
_OVERDISPERSED = 1.15
_BEYOND_CHANCE = 2.6


def converged_fit(design: Design) -> Glm:
    problem = GlmProblem.of(
        design.family,
        design.fixed.values,
        design.y,
        design.total_weights,
        design.offset,
    )
    fit = problem.fit()
    if fit is None:
        raise _failure(design)
    return fit


def check_fit(model: Glm, design: Design, se: str, notes: Notes) -> None:
    family, name = model.problem.family, design.response.label
    if family.has_scale:
        if model.scale < 1e-24 * np.var(design.y) * design.prior_weights.mean():
            notes.warn(
                f"The predictors fit '{name}' exactly, so the standard errors and tests "
                "mean nothing. Check that none is computed from it."
            )
        return
    counts = design.y * design.prior_weights
    if (
        family.is_binary
        and se == "model"
        and np.abs(counts - counts.round()).max() > 1e-3
    ):
        notes.warn(
            f"'{name}' times its weights is not a whole number of events. weights= gives "
            "each row's number of trials. For sampling weights use survey_weights=; for a "
            "share that is no count, se='sandwich'."
        )
    others = design.prior_weights.sum() - counts.sum() if family.is_binary else np.inf
    check_events(
        min(counts.sum(), others),
        len(model.beta) - design.fixed.terms.intercept,
        name,
        notes,
    )
    if family.has_alpha and family.variance(np.ones(1))[0] == 1:
        notes.add("The counts vary no more than a Poisson's, so alpha is 0.")
    if se == "model" and not family.has_alpha:
        _check_dispersion(model, design, notes)


def _check_dispersion(model: Glm, design: Design, notes: Notes) -> None:
    family, weights, name = design.family, design.prior_weights, design.response.label
    is_event = np.isin(design.y, (0, 1)).all()
    if is_event:
        if family.is_count:
            notes.add(
                f"'{name}' is 0 or 1, so these SEs are too large. For risk ratios, "
                "use se='sandwich'."
            )
        return
    # Rows count by their variance, as they do in the SEs. Pearson's sum would be led by
    # those with tiny means.
    variance = family.variance(model.mean) * weights
    squares = (weights * (design.y - model.mean)) ** 2
    if family.is_count:
        variance = variance * weights
    ratio = squares.sum() / variance.sum() * len(weights) / model.df_resid
    error = np.sqrt((2 * variance**2 + variance).sum()) / variance.sum()
    if ratio > max(_OVERDISPERSED, 1 + _BEYOND_CHANCE * error):
        cure = "family='negative_binomial' or " if family.is_count else ""
        notes.warn(
            f"'{name}' varies {ratio:.1f} times as much as a {family.name} response, so the "
            f"standard errors are too small. Use {cure}se='sandwich'."
        )


def _failure(design: Design) -> CalmeError:
    family, fixed, name = design.family, design.fixed, design.response.label
    columns = separating_columns(family, design.y, fixed.values.T)
    if columns:
        names = [fixed.names[k] for k in columns if fixed.factors[k]] or ["Intercept"]
        what = "predicts" if len(names) == 1 else "together predict"
        return DataError(
            f"The data show separation: {listing(names)} {what} '{name}' perfectly in "
            "some rows, so a coefficient would be infinite. Remove that term, or merge a "
            "level whose rows all have the same response with another."
        )
    cure = "Look for extreme values, or use fewer terms."
    if family.link is not None:
        cure = (
            f"The {family.link_name} link may let means leave their range: use the default "
            "link, or, for risk ratios, family='poisson' with se='sandwich'."
        )
    return ConvergenceError(
        f"The {family.name} model for '{name}' did not converge. {cure}"
    )
