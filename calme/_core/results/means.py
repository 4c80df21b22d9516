"""Marginal means, and their contrasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.columns import id_text
from calme._core.errors import CalmeError
from calme._core.messages import count, listing, warn
from calme._core.results.axes import choose_axes
from calme._core.results.grid import ReferenceGrid
from calme._core.results.multiplicity import ADJUSTMENTS, adjusted
from calme._core.results.predictor import LinearPredictor
from calme._core.results.ratios import exponentiated

#: The most comparisons in one family.
_MAX_COMPARISONS = 5000


def marginal_means(
    predictor: LinearPredictor,
    factors: Any,
    at: Any,
    *,
    weights: str,
    on_response: bool,
    alpha: float,
) -> pd.DataFrame:
    """The table of `RegressionFit.marginal_means`."""
    grid, compared, by = _grid(predictor, factors, at, weights)
    numbers = _inference(predictor, *grid.contrasts(grid.means()), alpha, "none", 1)
    if on_response:
        numbers = predictor.to_response(numbers)
    points = grid.points[[*compared, *by]]
    return _table(_level_names(points[compared]), points, numbers, "mean")


def contrasts(
    predictor: LinearPredictor,
    factors: Any,
    at: Any,
    *,
    reference: Any,
    adjust: str | None,
    weights: str,
    as_ratios: bool,
    alpha: float,
) -> pd.DataFrame:
    """The table of `RegressionFit.contrasts`."""
    grid, compared, by = _grid(predictor, factors, at, weights)
    levels = int(np.prod([len(grid.axes[name].values) for name in compared]))
    names = _level_names(grid.points[compared][:levels])
    first, second = _pairs(names, compared, reference)
    adjust = _adjustment(adjust, is_pairwise=reference is None)
    families = len(grid.points) // levels
    starts = levels * np.arange(families)[:, None]
    left, right = (starts + first).ravel(), (starts + second).ravel()
    means = grid.means()
    differences = grid.contrasts(means[left] - means[right])
    numbers = _inference(predictor, *differences, alpha, adjust, families)
    sign = " / " if as_ratios else " - "
    terms = [
        f"{_operand(names[i])}{sign}{_operand(names[j])}"
        for i, j in zip(first, second, strict=True)
    ]
    numbers = exponentiated(numbers) if as_ratios else numbers
    numbers["adjustment"] = np.full(len(left), adjust if len(terms) > 1 else "none")
    return _table(terms * families, grid.points[by].iloc[left], numbers, "contrast")


def _grid(
    predictor: LinearPredictor, factors: Any, at: Any, weights: str
) -> tuple[ReferenceGrid, list[str], list[str]]:
    _options.choice("weights", weights, ["equal", "proportional"])
    axes, compared, by = choose_axes(predictor, factors, at)
    return (
        ReferenceGrid(predictor, axes, [*by, *compared], weights != "equal"),
        compared,
        by,
    )


def _level_names(points: pd.DataFrame) -> list[str]:
    return [", ".join(map(_text, row)) for row in points.itertuples(index=False)]


def _text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else id_text(value)


def _operand(name: str) -> str:
    """A level's name, in brackets if it could be misread in a difference."""
    return f"({name})" if any(mark in name for mark in "-/,") else name


def _pairs(
    names: list[str], compared: Sequence[str], reference: Any
) -> tuple[Array, Array]:
    """The positions of the two levels in each comparison."""
    if len(names) < 2:
        raise CalmeError(
            f"{listing(compared)} has one value on the grid, so there is nothing to "
            f"compare. Give two or more, as in at={{'{compared[0]}': [0, 1]}}."
        )
    if reference is not None:
        parts = reference if isinstance(reference, list | tuple) else [reference]
        name = _options.choice("reference", ", ".join(map(_text, parts)), names)
        others = np.delete(np.arange(len(names)), names.index(name))
        return others, np.full(len(others), names.index(name))
    if len(names) * (len(names) - 1) // 2 > _MAX_COMPARISONS:
        raise CalmeError(
            f"{len(names):,} levels have too many pairs. Choose some levels with at=, "
            "or compare each with one by reference=."
        )
    first, second = np.triu_indices(len(names), 1)
    return first, second


def _adjustment(adjust: str | None, *, is_pairwise: bool) -> str:
    own, other = ("tukey", "dunnett") if is_pairwise else ("dunnett", "tukey")
    adjust = _options.choice("adjust", own if adjust is None else adjust, ADJUSTMENTS)
    if adjust == other:
        raise CalmeError(
            f"adjust='{other}' does not apply with{'out' if is_pairwise else ''} "
            f"reference=. Use '{own}'."
        )
    return adjust


def _inference(
    predictor: LinearPredictor,
    rows: Array,
    offset: Array,
    alpha: float,
    adjust: str,
    families: int,
) -> dict[str, Array]:
    """Tests and intervals, adjusted within ``families`` equal runs of the rows."""
    coefficients, alpha = predictor.coefficients, _options.significance(alpha)
    estimate = rows @ coefficients.estimate + offset
    error = np.sqrt(predictor.variances(rows))
    known = error > 0
    df, statistic, p_value, multiple = np.full((4, len(rows)), np.nan)
    if known.any():
        df[known] = coefficients.degrees(rows[known])
    statistic[known] = estimate[known] / error[known]
    for family in np.split(np.arange(len(rows)), families):
        own = family[known[family]]
        p_value[own], multiple[own] = adjusted(adjust, statistic[own], df[own], alpha)
    return {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": p_value,
        "conf_low": estimate - multiple * error,
        "conf_high": estimate + multiple * error,
        "df": df,
    }


def _table(
    terms: list[str], points: pd.DataFrame, numbers: dict[str, Array], noun: str
) -> pd.DataFrame:
    """A variable that has the name of one of the table's columns gets back-ticks."""
    estimable = ~np.isnan(numbers["estimate"])
    if not estimable.all():
        warn(
            f"{count(int((~estimable).sum()), noun)} cannot be estimated, because of "
            "a cell with no rows. They are NaN, and False in the column 'estimable'."
        )
    taken = {"term", "estimable", *numbers}
    own = {f"`{n}`" if n in taken else n: points[n].to_numpy() for n in points}
    return pd.DataFrame({"term": terms, **own, **numbers, "estimable": estimable})
