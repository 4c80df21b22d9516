"""Tables and plots of the curves of a partially linear model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core.design.design import Design
from calme._core.report import canvas
from calme._core.report.table import Table
from calme._gplmm.curves import FittedCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]


def curve_tables(curves: Sequence[FittedCurve], design: Design) -> list[Table]:
    """Each curve at five quantiles of its variable."""
    tables = []
    for curve in curves:
        level = "with the other terms at 0" if design.smooth else "centred"
        if curve.smooth.by is not None and curve.name == curve.smooth.label:
            level = f"the slope of {curve.smooth.by.label}"
        at = np.unique(np.quantile(design.values[curve.smooth.variable], _QUANTILES))
        tables.append(curve.table(at, f"Population curve {curve.name}, {level}"))
    return tables


def population(
    curves: Sequence[FittedCurve], unadjusted: Sequence[FittedCurve], link: str, ax: Any
) -> "Figure":
    """A panel for each s(), with its curves' intervals and the uncalibrated curves."""
    smooths = list(dict.fromkeys(curve.smooth for curve in curves))
    figure, panels = canvas.panels(len(smooths), ax)
    plain = {curve.name: curve for curve in unadjusted}
    for smooth, panel in zip(smooths, panels, strict=True):
        own = [curve for curve in curves if curve.smooth == smooth]
        for k, curve in enumerate(own):
            colour = canvas.PALETTE[k % len(canvas.PALETTE)]
            _draw(panel, curve, colour, alone=len(own) == 1)
            if other := plain.get(curve.name):
                colour = canvas.UNADJUSTED if len(own) == 1 else colour
                label = "Unadjusted" if k == len(own) - 1 else None
                heights = other.heights_at(other.grid)
                panel.plot(other.grid, heights, "--", color=colour, label=label)
        _label(panel, own[0], link)
        if len(own) > 1 or panel is panels[0]:
            canvas.legend(figure, [panel])
    return figure


def subjects(
    curves: Sequence[FittedCurve], own: Mapping[str, pd.Series], link: str, ax: Any
) -> "Figure":
    """Subjects' ``own`` curves, by their titles, around the population's."""
    figure, (panel,) = canvas.panels(1, ax)
    for curve in curves:
        label = "Population" if curve is curves[0] else None
        panel.plot(curve.grid, curve.heights_at(curve.grid), "k--", label=label)
    for k, (title, heights) in enumerate(own.items()):
        colour = canvas.PALETTE[k % len(canvas.PALETTE)]
        # More subjects than colours could not be told apart in a legend.
        named = len(own) <= len(canvas.PALETTE)
        panel.plot(
            heights,
            color=colour if named else canvas.DATA,
            alpha=1 if named else 0.4,
            label=canvas.literal(title) if named else None,
        )
    _label(panel, curves[0], link)
    canvas.legend(figure, [panel])
    return figure


def _draw(panel: Any, curve: FittedCurve, colour: str, *, alone: bool) -> None:
    """Only a curve that is ``alone`` in its panel has its band drawn."""
    table, at = curve.tidy(curve.grid, 0.05), curve.grid
    shade = {"color": colour, "linewidth": 0}
    panel.fill_between(at, table["conf_low"], table["conf_high"], alpha=0.15, **shade)
    label = (
        "Estimate (95% pointwise)"
        if alone
        else curve.name.removeprefix(curve.smooth.label)
    )
    panel.plot(
        at, table["estimate"], color=colour, label=canvas.literal(label.strip("[]"))
    )
    if alone and "band_low" in table:
        low, high = table["band_low"], table["band_high"]
        panel.fill_between(at, low, high, alpha=0.08, label="95% band", **shade)


def _label(panel: Any, curve: FittedCurve, link: str) -> None:
    panel.set(
        xlabel=canvas.literal(curve.smooth.variable.label),
        ylabel=canvas.literal(f"{curve.smooth.label}, on the {link} scale"),
    )
