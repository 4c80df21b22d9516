"""Checks that events can support a model: their number, and a finite hazard ratio."""

from collections.abc import Callable, Sequence

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import DataError
from calme._core.messages import Notes, count, listing
from calme._core.outcomes.cox import Cox, CoxProblem

#: With fewer events than this to a coefficient, estimates lie too far from zero.
_PER_COEFFICIENT = 5


def check_events(events: float, coefficients: int, name: str, notes: Notes) -> None:
    """Of a binary response, ``events`` counts the rarer outcome."""
    if events < _PER_COEFFICIENT * coefficients:
        notes.warn(
            f"'{name}' has only {count(round(events), 'event')} for "
            f"{count(coefficients, 'slope')}. With so few, estimates lie too far from zero "
            "and intervals are rough. Use fewer terms."
        )


def fit_or_explain(
    problem: Callable[[Array], CoxProblem], x: Array, names: Sequence[str]
) -> Cox:
    """Fit the ``problem`` of the (rows, p) columns x, or name those that have no estimate."""
    if fit := problem(x).fit():
        return fit
    needed = list(range(len(names)))
    for column in reversed(range(len(names))):
        others = [k for k in needed if k != column]
        if others and problem(x[:, others]).fit() is None:
            needed = others
    raise _failure(problem(x[:, needed]), [names[k] for k in needed])


def _failure(problem: CoxProblem, names: list[str]) -> DataError:
    """``problem`` has a smallest set of columns with no finite, single estimate."""
    information = Cox(problem, np.zeros(len(names))).information
    if np.linalg.eigvalsh(information)[0] < 1e-9 * problem.step_weights.sum():
        return DataError(
            f"The effect of {listing(names)} cannot be estimated: it does not vary among "
            "the rows at risk at any event, as when it is constant within strata(). "
            "Remove that term."
        )
    return DataError(
        f"The data show separation: every event comes to a row with the highest, or the "
        f"lowest, {listing(names)} among those at risk, as when a group has no events. Its "
        "hazard ratio would be infinite. Remove that term, or merge the group with another."
    )
