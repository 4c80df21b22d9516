"""Plots of a marker's trajectories against an endpoint."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.report import canvas
from calme._trajectories.least_squares import Trajectories
from calme._trajectories.readings import MarkerReadings
from calme._trajectories.visits import MarkerSet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Subjects drawn in each group.
_MOST_PATHS = 50


def plot_trajectories(
    markers: MarkerSet, groups: Mapping[str, Array], ax: Any = None
) -> "Figure":
    """A panel for each marker; on ``ax``, the first. ``groups`` holds (n,) memberships."""
    figure, axes = canvas.panels(len(markers) if ax is None else 1, ax)
    for panel, visits, readings in zip(
        axes, markers.visits, markers.readings, strict=False
    ):
        styles = zip(groups.items(), canvas.PALETTE, ("-", "--"), strict=False)
        for (name, members), colour, style in styles:
            label = canvas.literal(f"{name} (n = {members.sum():,})")
            own = readings.take(np.flatnonzero(members))
            _draw_paths(panel, own, colour)
            if own.lines.determined.any():
                curve = _mean_trajectory(own.lines, readings)
                panel.plot(*curve, style, color=colour, lw=2.5, label=label, zorder=3)
        assert visits.model.time is not None
        panel.autoscale_view()
        panel.set(
            xlabel=canvas.literal(visits.model.time.label),
            ylabel=canvas.literal(visits.marker.label),
        )
    canvas.legend(figure, axes)
    return figure


def _draw_paths(panel: Any, readings: MarkerReadings, colour: str) -> None:
    from matplotlib.collections import LineCollection

    drawn = readings.take(np.flatnonzero(readings.groups.sizes > 1)[:_MOST_PATHS])
    paths = np.split(np.column_stack([drawn.time, drawn.w]), drawn.groups.starts[1:])
    panel.add_collection(
        LineCollection(paths, colors=colour, alpha=0.25, linewidths=0.7)
    )


def _mean_trajectory(
    lines: Trajectories, readings: MarkerReadings
) -> tuple[Array, Array]:
    """At the observed times only: a formula may be undefined, or a factor, between them."""
    weights = lines.determined / np.maximum(lines.imprecision, 1)
    times, rows = np.unique(readings.time, return_index=True)
    return times, readings.design[rows] @ (lines.features @ weights / weights.sum())


def plot_marker_residuals(markers: MarkerSet, ax: Any = None) -> "Figure":
    """Residuals over time, or else over the fitted values, with their mean in ten parts."""
    figure, axes = canvas.panels(len(markers) if ax is None else 1, ax)
    for panel, visits, readings in zip(
        axes, markers.visits, markers.readings, strict=False
    ):
        lines, label = readings.lines, visits.marker.label
        along, name = readings.w - lines.residuals, f"Fitted {label}"
        if visits.model.time is not None and not np.isnan(readings.time).any():
            along, name = readings.time, visits.model.time.label
        free = lines.df_resid[readings.subject] > 0
        along, residuals = along[free], lines.residuals[free]
        opacity = float(np.clip(300 / len(along), 0.1, 0.7))
        panel.scatter(
            along, residuals, s=10, color=canvas.DATA, alpha=opacity, linewidths=0
        )
        part = np.searchsorted(np.quantile(along, np.arange(1, 10) / 10), along)
        means = pd.DataFrame({"x": along, "y": residuals}).groupby(part).mean()
        panel.axhline(0, color=canvas.DATA, linewidth=0.7)
        panel.plot(means["x"], means["y"], "o-", color=canvas.ESTIMATE, markersize=4)
        panel.set(
            xlabel=canvas.literal(name), ylabel=canvas.literal(f"Residual of {label}")
        )
    return figure


def plot_features(
    features: Array, names: Sequence[str], y: Array, response: str, ax: Any = None
) -> "Figure":
    """The endpoint against each of the (n, q) ``features``."""
    if ax is not None:
        features, names = features[:, :1], names[:1]
    figure, axes = canvas.panels(len(names), ax)
    opacity = float(np.clip(100 / len(y), 0.1, 0.7))
    for panel, values, name in zip(axes, features.T, names, strict=True):
        panel.scatter(values, y, s=12, color=canvas.DATA, alpha=opacity, linewidths=0)
        panel.set(xlabel=canvas.literal(name), ylabel=canvas.literal(response))
    return figure
