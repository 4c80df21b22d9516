"""Check a restoration's assumptions, as far as the data can tell."""

import numpy as np

from calme._core.errors import CalmeError
from calme._core.messages import Notes, listing
from calme._core.results.coefficients import Coefficients
from calme._core.results.corrected import Refit
from calme._distortion.spline import frames
from calme._distortion.spline.fitting import LEVEL, added_columns_test
from calme._distortion.spline.restoration import Restoration

#: Shares of the rows at a detection limit that get a note, and a warning.
_SOME_AT_LIMIT, _MANY_AT_LIMIT = 0.1, 0.25


def check_restoration(
    restoration: Restoration, coefficients: Coefficients, refit: Refit, notes: Notes
) -> None:
    for name in restoration.fitted_curves:
        if form_test(restoration, name) < LEVEL:
            _report_form(restoration, name, coefficients, refit, notes)
    for name in restoration.curves:
        _check_limit(restoration, name, notes)
    if coefficients.se != "bootstrap":
        _note_groups(restoration, notes)


def form_test(restoration: Restoration, name: str | None) -> float:
    """The p-value of a test that the confounders leave no other mark on a variable.

    Under the wrong form its spread still depends on them; or, where the curve was fitted
    to its size, its mean does.
    """
    problem, curve = restoration.problem(name), restoration.fitted_curves[name]
    if problem.estimator == "root":
        trace = curve.form.restore(problem.seen, curve.heights(problem.basis))
    else:
        precision = np.sqrt(problem.weights / problem.shares)
        trace = np.abs(problem.equations(curve).residual) * precision
    present = problem.beside
    if problem.is_response:
        present = np.vstack(
            [present, frames.independent_columns(present.T, [np.ones(len(trace))])]
        )
    return added_columns_test(
        trace, present, problem.basis, problem.shares, restoration.observed
    )


def has_other_form(restoration: Restoration, name: str | None) -> bool:
    """Whether additive= can change the form: not for a transform of the response."""
    return name is not None or restoration.observed.response.expression.is_column


def _report_form(
    restoration: Restoration,
    name: str | None,
    coefficients: Coefficients,
    refit: Refit,
    notes: Notes,
) -> None:
    label, is_multiplied = (
        restoration.label(name),
        restoration.fitted_curves[name].form.power,
    )
    text = (
        f"After restoration, the distribution of '{label}' still depends on "
        f"{listing(restoration.basis.labels, 'or')} "
        f"(p < {LEVEL}), so the distortion may not "
        f"{'multiply' if is_multiplied else 'shift'} it."
    )
    option = f"with additive='{label}'" if is_multiplied else "without additive="
    moved = _move_by_other_form(restoration, name, coefficients, refit)
    if moved is None:
        notes.add(text)
    elif moved[1] < 1:
        notes.add(f"{text} A fit {option} moves no slope by as much as an SE.")
    else:
        notes.warn(
            f"{text} A fit {option} moves '{moved[0]}' by {moved[1]:.1f} SEs. Choose the "
            "form from how the variable was measured, or report both."
        )


def _move_by_other_form(
    restoration: Restoration, name: str | None, coefficients: Coefficients, refit: Refit
) -> tuple[str, float] | None:
    """The slope that the other form moves most, and how far in SEs; None if it has no fit."""
    if not has_other_form(restoration, name):
        return None
    try:
        estimates = refit(restoration.with_other_form(name).design).params
    except CalmeError:
        return None
    errors = np.sqrt(np.diag(coefficients.covariance))
    moves = (
        estimates.reindex(coefficients.names) - coefficients.estimate
    ).abs() / errors
    moves = moves.drop("Intercept", errors="ignore").dropna()
    return (moves.idxmax(), moves.max()) if len(moves) else None


def _check_limit(restoration: Restoration, name: str, notes: Notes) -> None:
    seen = restoration.problem(name).seen
    lowest = seen.min()
    share, next_share = (
        np.mean(seen == lowest),
        np.mean(seen == seen[seen > lowest].min()),
    )
    # A coarse scale has ties at every value. A limit piles them up at the lowest.
    if lowest > 0 and share >= max(_SOME_AT_LIMIT, 4 * next_share):
        (notes.warn if share >= _MANY_AT_LIMIT else notes.add)(
            f"'{name}' is at its lowest value, {lowest:g}, in {share:.0%} of the rows, "
            "as at a detection limit. Such values are restored as if they were readings, "
            "which can bias its slope by a tenth where they are many. Impute them first, "
            "or see whether the conclusion survives other substitutes for them."
        )


def _note_groups(restoration: Restoration, notes: Notes) -> None:
    variables = restoration.design.fixed.variables
    groups = [
        expression.label
        for expression in restoration.distorted.expressions
        if expression in variables
        and variables[expression].kind in ("factor", "boolean")
    ]
    if groups:
        notes.add(
            f"{listing(groups)} groups the restored values. These standard errors take the "
            "groups as known; se='bootstrap' forms them afresh each time."
        )
