"""Plots of an adjustment for a confounder.

``estimates`` has a row for each term to draw, and the columns ``adjusted``, its
interval ``lower`` and ``upper``, and ``unadjusted``.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.report import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RUG_MARKS = 500


def coefficients(
    in_bins: pd.DataFrame, errors: pd.DataFrame, estimates: pd.DataFrame, ax: Any
) -> "Figure":
    """Each bin's coefficient over the confounder, which is the tables' index."""
    figure, axes = canvas.panels(len(estimates), ax)
    for panel, (term, estimate) in zip(axes, estimates.iterrows(), strict=True):
        _draw_estimates(panel, estimate)
        panel.errorbar(
            _positions(in_bins.index),
            in_bins[term],
            errors[term],
            fmt="o",
            markersize=4,
            elinewidth=0.8,
            color=canvas.DATA,
            label="Bins (± 1 SE)",
        )
        panel.set(xlabel=canvas.literal(in_bins.index.name), title=canvas.literal(term))
    axes[0].set_ylabel("Coefficient")
    canvas.legend(figure, axes)
    return figure


def sensitivity(over_bins: pd.DataFrame, estimates: pd.DataFrame, ax: Any) -> "Figure":
    """The adjusted coefficients over the number of starting bins."""
    figure, axes = canvas.panels(len(estimates), ax)
    for panel, (term, estimate) in zip(axes, estimates.iterrows(), strict=True):
        _draw_estimates(panel, estimate)
        panel.plot(
            over_bins[term],
            "o-",
            markersize=4,
            linewidth=0.8,
            color=canvas.DATA,
            label="Refitted",
        )
        panel.set(xlabel="Starting bins", title=canvas.literal(term))
        panel.xaxis.get_major_locator().set_params(integer=True)
    axes[0].set_ylabel("Coefficient")
    canvas.legend(figure, axes)
    return figure


def distortions(curves: pd.DataFrame, confounder: Array, ax: Any) -> "Figure":
    """The distortion curves, above a rug of the confounder's values."""
    figure, (panel,) = canvas.panels(1, ax)
    numeric = pd.api.types.is_float_dtype(curves.index)
    panel.axhline(1, color=canvas.DATA, linewidth=0.8, linestyle=":")
    for k, name in enumerate(curves):
        style = ("-", "--", "-.")[k % 3] if numeric else "os^"[k % 3]
        colour = canvas.PALETTE[k % len(canvas.PALETTE)]
        panel.plot(
            _positions(curves.index),
            curves[name],
            style,
            color=colour,
            label=canvas.literal(name),
        )
    if numeric:
        marks = np.quantile(
            confounder, np.linspace(0, 1, min(len(confounder), _MOST_RUG_MARKS))
        )
        edge = panel.get_xaxis_transform()
        panel.plot(
            marks,
            np.full(len(marks), 0.015),
            "|",
            color=canvas.DATA,
            alpha=0.3,
            transform=edge,
        )
    panel.set(xlabel=canvas.literal(curves.index.name), ylabel="Distorting factor")
    canvas.legend(figure, [panel])
    return figure


def _draw_estimates(panel: Any, estimate: pd.Series) -> None:
    panel.axhspan(
        estimate["lower"],
        estimate["upper"],
        color=canvas.ESTIMATE,
        alpha=0.12,
        linewidth=0,
    )
    panel.axhline(
        estimate["adjusted"], color=canvas.ESTIMATE, label="Adjusted (95% interval)"
    )
    panel.axhline(
        estimate["unadjusted"],
        color=canvas.UNADJUSTED,
        linestyle="--",
        label="Unadjusted",
    )


def _positions(index: pd.Index) -> Any:
    if pd.api.types.is_float_dtype(index):
        return index.to_numpy()
    return [canvas.literal(level) for level in index]
