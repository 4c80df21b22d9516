"""Plots of residuals' quantiles, of influences, and of estimates side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from calme._core.arrays import Array
from calme._core.report import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Beyond this many points, those in the crowded middle are thinned.
_MOST_POINTS = 4000
#: The terms that an influence plot shows, and the units that it names in each.
_MOST_TERMS, _NAMED = 20, 3
_MARKERS = "osD^vP"


def plot_quantiles(residuals: Array, name: str, ax: Any = None) -> "Figure":
    """Sorted residuals against the normal's quantiles, with a pointwise 95% band."""
    figure, (panel,) = canvas.panels(1, ax)
    n = len(residuals)
    ranks = _thinned(n) + 1
    expected = special.ndtri((ranks - 0.5) / n)
    band = [
        special.ndtri(special.betaincinv(ranks, n + 1 - ranks, p))
        for p in (0.025, 0.975)
    ]
    panel.fill_between(expected, *band, color=canvas.ESTIMATE, alpha=0.15, linewidth=0)
    panel.plot(expected, expected, color=canvas.ESTIMATE, linewidth=1)
    panel.scatter(
        expected, np.sort(residuals)[ranks - 1], s=10, color=canvas.DATA, linewidths=0
    )
    panel.set(xlabel="Normal quantile", ylabel=name)
    return figure


def plot_influence(influence: pd.DataFrame, ax: Any = None) -> "Figure":
    """A strip of the units' influences for each term, with the largest ones named."""
    largest = influence.abs().max().nlargest(_MOST_TERMS).index
    terms = [term for term in influence.columns if term in largest]
    figure, panel = _rows_of(terms, 1, ax)
    for row, term in enumerate(terms):
        column = influence[term].dropna().sort_values()
        shown = column.iloc[_thinned(len(column))]
        # Steps of the golden ratio spread neighbours evenly across the strip.
        heights = row + 0.5 * (np.arange(len(shown)) * 0.618 % 1 - 0.5)
        panel.scatter(shown, heights, s=10, color=canvas.DATA, alpha=0.6, linewidths=0)
        sizes = shown.abs().to_numpy()
        for k in np.argsort(-sizes)[:_NAMED]:
            if sizes[k] > 0.5 or sizes[k] == sizes.max():
                name, place = (
                    canvas.literal(shown.index[k]),
                    (shown.iloc[k], heights[k]),
                )
                panel.annotate(
                    name, place, (3, 2), textcoords="offset points", size="x-small"
                )
    for limit in (-1, 1):
        panel.axvline(limit, color=canvas.UNADJUSTED, linewidth=1, linestyle="--")
    panel.set_xlabel("Change in the coefficient, in standard errors")
    return figure


def plot_forest(
    tables: Mapping[str, pd.DataFrame],
    labels: Mapping[str, str],
    measure: str,
    *,
    ratios: bool,
    ax: Any = None,
) -> "Figure":
    """Estimates and intervals: a row for each term in ``labels``, a mark for each table."""
    figure, panel = _rows_of(list(labels.values()), len(tables), ax)
    step = 0.7 / len(tables)
    for k, (name, table) in enumerate(tables.items()):
        rows = table.reindex(list(labels))
        heights = np.arange(len(rows)) + step * (k - (len(tables) - 1) / 2)
        colour = canvas.PALETTE[k % len(canvas.PALETTE)]
        panel.hlines(heights, rows["conf_low"], rows["conf_high"], color=colour)
        marker = _MARKERS[(k + k // len(_MARKERS)) % len(_MARKERS)]
        # matplotlib leaves a label that starts with an underscore out of a legend.
        label = canvas.literal(f" {name}" if name.startswith("_") else name)
        panel.plot(
            rows["estimate"], heights, marker, color=colour, markersize=5, label=label
        )
    panel.axvline(int(ratios), color=canvas.DATA, linewidth=0.8, zorder=0)
    if ratios:
        _plain_log_axis(panel)
    panel.set_xlabel(measure)
    if len(tables) > 1:
        panel.legend(
            frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
    return figure


def _rows_of(labels: Sequence[str], marks: int, ax: Any) -> tuple[Any, Any]:
    """A panel with a labelled row for each of ``labels``, from the top."""
    figure, (panel,) = canvas.panels(1, ax)
    if ax is None:
        figure.set_size_inches(7, min(1.2 + len(labels) * max(0.45, 0.16 * marks), 40))
    panel.set_yticks(range(len(labels)), [canvas.literal(label) for label in labels])
    panel.set_ylim(len(labels) - 0.5, -0.5)
    return figure, panel


def _plain_log_axis(panel: Any) -> None:
    """A logarithmic axis, labelled 0.5, 1, 2 rather than in powers of ten."""
    from matplotlib import ticker

    panel.set_xscale("log")
    low, high = panel.get_xlim()
    if high / low < 4:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())


def _thinned(n: int) -> Array:
    """Positions among ``n`` sorted values: all of both ends, and some of the middle."""
    if n <= _MOST_POINTS:
        return np.arange(n)
    ends = np.arange(_MOST_POINTS // 4)
    middle = np.linspace(0, n - 1, _MOST_POINTS // 2).astype(int)
    return np.unique(np.concatenate([ends, middle, n - 1 - ends]))
