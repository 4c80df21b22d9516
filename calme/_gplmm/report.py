"""Plots of the curves of a partially linear model.

A curve is a table with the columns ``at``, ``estimate``, ``conf_low`` and ``conf_high``.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from calme._core.report import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def population(
    curve: pd.DataFrame,
    unadjusted: pd.DataFrame | None,
    labels: tuple[str, str],
    ax: Any,
) -> "Figure":
    """The population curve with its pointwise intervals, and the uncalibrated one."""
    figure, (panel,) = canvas.panels(1, ax)
    at, colour = curve["at"], canvas.ESTIMATE
    panel.fill_between(
        at, curve["conf_low"], curve["conf_high"], color=colour, alpha=0.15, linewidth=0
    )
    panel.plot(at, curve["estimate"], color=colour, label="Estimate (95% pointwise)")
    if unadjusted is not None:
        panel.plot(
            unadjusted["at"],
            unadjusted["estimate"],
            "--",
            color=canvas.UNADJUSTED,
            label="Unadjusted",
        )
    panel.set(xlabel=canvas.literal(labels[0]), ylabel=canvas.literal(labels[1]))
    canvas.legend(figure, [panel])
    return figure


def subjects(
    curve: pd.DataFrame, own: Mapping[str, pd.Series], labels: tuple[str, str], ax: Any
) -> "Figure":
    """Subjects' ``own`` curves, by their titles, around the population's."""
    figure, (panel,) = canvas.panels(1, ax)
    panel.plot(curve["at"], curve["estimate"], "--", color="black", label="Population")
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
    panel.set(xlabel=canvas.literal(labels[0]), ylabel=canvas.literal(labels[1]))
    canvas.legend(figure, [panel])
    return figure
