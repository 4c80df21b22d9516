"""Plots of a marker's trajectories against an endpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from calme._core.arrays import Array
from calme._core.report import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Bundle:
    """The trajectories of one group of subjects. A path is (points, 2): time, marker."""

    label: str
    paths: Sequence[Array]
    mean: Array


def plot_trajectories(
    bundles: Sequence[Bundle], time: str, marker: str, ax: Any = None
) -> "Figure":
    """Some subjects' measurements as thin lines, under each group's mean trajectory."""
    from matplotlib.collections import LineCollection

    figure, axes = canvas.panels(1, ax)
    for bundle, colour, style in zip(
        bundles, canvas.PALETTE, ("-", "--"), strict=False
    ):
        thin = LineCollection(bundle.paths, colors=colour, alpha=0.25, linewidths=0.7)
        axes[0].add_collection(thin)
        label = canvas.literal(bundle.label)
        axes[0].plot(*bundle.mean.T, style, color=colour, lw=2.5, label=label, zorder=3)
    axes[0].autoscale_view()
    axes[0].set(xlabel=canvas.literal(time), ylabel=canvas.literal(marker))
    canvas.legend(figure, axes)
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
