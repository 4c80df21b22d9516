"""The functions of a formula that make or read factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_labels, id_text
from calme._core.formula import arguments
from calme._core.formula.arguments import Context, MarkedFactor, Misuse, is_labels
from calme._core.formula.limits import MAX_COLUMNS
from calme._core.messages import count, listing


def labels_of(value: Any) -> pd.Series:
    """Any column as categories, in the order of the levels that it was given."""
    marked = _marked(value)
    if np.ndim(marked.values) != 1:
        raise Misuse("a factor must be made of one column.")
    labels = as_labels(pd.Series(marked.values))
    if marked.levels is None:
        return labels
    levels = _distinct(marked.levels)
    return _coded(positions(labels, levels), levels, ordered=False)


def positions(labels: pd.Series, levels: Sequence[Any]) -> Array:
    """Each row's position among ``levels``. They match by their text: 2 is "2"."""
    known = {id_text(level): k for k, level in enumerate(levels)}
    lookup = np.array([*(known.get(id_text(c), -1) for c in labels.cat.categories), -1])
    found = lookup[arguments.defined(labels).cat.codes.to_numpy()]
    if (found < 0).any():
        raise Misuse(
            f"the value '{labels.iloc[int(found.argmin())]}' is not one of the levels, "
            f"{listing(levels)}. Add it to them, or leave its rows out."
        )
    return found


def learned_order(
    value: Any, context: Context, name: str = "order"
) -> list[Any] | None:
    """An ordered factor's levels in the fitted data. New data may hold plain text."""

    def levels() -> list[Any] | None:
        values = _marked(value).values
        is_ordered = is_labels(values) and values.dtype.ordered
        return list(labels_of(value).cat.categories) if is_ordered else None

    return context.learn(name, levels)


def categorical(x: Any, contrasts: Any = None, *, levels: Any = None) -> MarkedFactor:
    given = {"contrasts": contrasts, "levels": levels}
    return replace(_marked(x), **{k: v for k, v in given.items() if v is not None})


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
    _context: Context,
) -> MarkedFactor:
    if labels is None and not arguments.flag(ordered, "ordered"):
        return categorical(x, levels=levels)
    values = labels_of(x)
    present = values.cat.remove_unused_categories().cat.categories
    known = _context.learn(
        "levels", lambda: _distinct(present if levels is None else levels)
    )
    names = known if labels is None else _one_each(labels, len(known), "level")
    return MarkedFactor(_coded(positions(values, known), names, ordered=ordered))


def ordered(
    x: Any, levels: Any = None, labels: Any = None, *, _context: Context
) -> MarkedFactor:
    return factor(x, levels, labels, ordered=True, _context=_context)


def relevel(x: Any, ref: Any, *, _context: Context) -> MarkedFactor:
    listed = _context.learn(
        "levels",
        lambda: tuple(labels_of(x).cat.remove_unused_categories().cat.categories),
    )
    if id_text(ref) not in map(id_text, listed):
        raise Misuse(f"ref= must be one of the levels, {listing(listed)}.")
    levels = sorted(listed, key=lambda level: id_text(level) != id_text(ref))
    return MarkedFactor(_marked(x).values, levels=levels, listed=listed)


def interaction(*factors: Any, drop: bool = True, sep: str = ".") -> MarkedFactor:
    """One level for each combination that occurs. The first factor varies fastest."""
    if not factors:
        raise Misuse("interaction() needs factors, as in interaction(site, arm).")
    columns = [arguments.defined(labels_of(value)).array for value in factors]
    codes = np.column_stack([column.codes for column in columns[::-1]])
    _, first, cell = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    names = [str(sep).join(str(column[row]) for column in columns) for row in first]
    if len(set(names)) < len(names):
        raise Misuse("two combinations would have one name. Choose another sep=.")
    return MarkedFactor(_coded(cell.ravel(), names, ordered=False))


def cut(
    x: Any,
    breaks: Any,
    right: bool = True,
    *,
    labels: Any = None,
    include_lowest: bool = False,
    dig_lab: int = 6,
    ordered_result: bool = True,
    _context: Context,
) -> Any:
    values = np.asarray(arguments.defined(arguments.as_number(x)), dtype=np.float64)
    if np.ndim(right):  # R has the labels in this place
        labels, right = right, True
    right = arguments.flag(right, "right")
    ends = _context.learn("breaks", lambda: _breaks(values, breaks))
    codes = np.searchsorted(ends, values, side="left" if right else "right") - 1
    if closed := arguments.flag(include_lowest, "include.lowest"):
        codes[values == ends[0 if right else -1]] = 0 if right else len(ends) - 2
    _check_inside(values, codes, ends)
    if labels is False:
        return codes + 1.0
    if labels is None:
        digits = arguments.whole(dig_lab, "dig.lab", 1)
        labels = _intervals(ends, digits, right=right, closed=closed)
    names = _one_each(labels, len(ends) - 1, "interval")
    return _coded(codes, names, ordered=bool(ordered_result))


def as_numeric(x: Any, *, _context: Context) -> Any:
    """The numbers that levels spell, or else an ordered factor's positions, from 1."""
    if not is_labels(x):
        return np.asarray(arguments.as_number(x), dtype=np.float64)
    labels, order = arguments.defined(labels_of(x)), learned_order(x, _context)
    if order is not None and _spelled(order) is None:
        return positions(labels, order) + 1.0
    spelled = _spelled(labels.cat.categories)
    if spelled is None:
        raise Misuse(
            f"the levels {listing(labels.cat.categories, most=4)} are not numbers and "
            "have no order. For scores 1, 2, ..., write "
            "as.numeric(ordered(g, levels=c(...)))."
        )
    return spelled[labels.cat.codes.to_numpy()]


def _spelled(levels: Sequence[Any]) -> Array | None:
    try:
        return np.array(levels, dtype=object).astype(np.float64)
    except (TypeError, ValueError):
        return None


def _marked(value: Any) -> MarkedFactor:
    return value if isinstance(value, MarkedFactor) else MarkedFactor(value)


def _distinct(levels: Any) -> list[Any]:
    listed = np.ravel(np.array(levels, dtype=object))
    return list({id_text(level): level for level in listed}.values())


def _coded(codes: Array, names: Sequence[Any], *, ordered: bool) -> pd.Series:
    """Levels with one name become one level."""
    merged, levels = pd.factorize(pd.Index(names, dtype=object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], levels, bool(ordered)))


def _one_each(labels: Any, wanted: int, noun: str) -> list[Any]:
    names = list(np.ravel(np.array(labels, dtype=object)))
    if len(names) != wanted:
        raise Misuse(
            f"labels= has {count(len(names), 'label')} for {count(wanted, noun)}. "
            "Give one for each."
        )
    return names


def _breaks(values: Array, breaks: Any) -> Array:
    ends = np.sort(arguments.numbers(breaks, "breaks"))
    if len(ends) == 1:
        intervals = arguments.whole(ends[0], "breaks", 2)
        if intervals > MAX_COLUMNS:
            raise Misuse(f"the limit is {MAX_COLUMNS:,} intervals.")
        ends = np.linspace(values.min(), values.max(), intervals + 1)
        ends[[0, -1]] += np.ptp(values) * np.array([-1e-3, 1e-3])
    if len(ends) < 2 or not (ends[1:] > ends[:-1]).all():
        raise Misuse(
            "its breaks must all differ, as in cut(age, c(0, 40, Inf)). Quantiles of "
            "tied values may not: use fewer."
        )
    return ends


def _check_inside(values: Array, codes: Array, ends: Array) -> None:
    outside = values[(codes < 0) | (codes >= len(ends) - 1)]
    if len(outside):
        on_end = np.isin(outside, ends).all()
        raise Misuse(
            f"no interval from {ends[0]:g} to {ends[-1]:g} holds the value "
            f"{outside[0]:g} (in all, {count(len(outside), 'row')}). "
            + ("Add include.lowest=TRUE." if on_end else "Widen the breaks, as to Inf.")
        )


def _intervals(ends: Array, digits: int, *, right: bool, closed: bool) -> list[str]:
    for shown in range(min(digits, 17), 18):
        texts = [f"{end:.{shown}g}" for end in ends]
        if len(set(texts)) == len(texts):
            break
    names = [
        f"({a},{b}]" if right else f"[{a},{b})"
        for a, b in zip(texts, texts[1:], strict=False)
    ]
    if closed:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names
