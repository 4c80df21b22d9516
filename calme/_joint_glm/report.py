"""The plot of a `joint_glm` fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.response import binary_levels
from calme._trajectories.design import JointDesign
from calme._trajectories.plots import plot_features, plot_trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_by_endpoint(design: JointDesign, ax: Any) -> "Figure":
    """Trajectories over their one numeric column; without one, the features."""
    markers = design.markers
    if any(np.isnan(readings.time).any() for readings in markers.readings):
        label = design.response.label
        return plot_features(markers.features, markers.names, design.y, label, ax)
    return plot_trajectories(markers, _halves(design), ax)


def _halves(design: JointDesign) -> dict[str, Array]:
    name, y = design.response.label, design.y
    if design.family.is_binary:
        levels = binary_levels(design.response)
        return {f"{name} = {level}": y == k for k, level in enumerate(levels)}
    cut = min(np.median(y), y[y < y.max()].max())
    return {f"{name} <= {cut:.4g}": y <= cut, f"{name} > {cut:.4g}": y > cut}
