"""The plot of survival curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.report import canvas
from calme._cox.baseline import Baselines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 12


def plot_survival(
    baselines: Baselines,
    eta: Array,
    stratum: Array,
    labels: Sequence[object],
    time: str,
    ax: Any,
) -> "Figure":
    """A curve for each linear predictor in its stratum."""
    if not 0 < len(eta) <= _MOST_CURVES:
        raise CalmeError(
            f"The plot has room for 1 to {_MOST_CURVES} curves, not {len(eta):,}. Pass new= "
            "with a complete row for each curve that you want."
        )
    figure, (panel,) = canvas.panels(1, ax)
    for k, label in enumerate(labels):
        own = stratum[k]
        times = np.concatenate(
            [[min(0, baselines.ends[own])], baselines.times[own], [baselines.ends[own]]]
        )
        panel.step(
            times,
            baselines.survival(eta[[k]], stratum[[k]], times)[0],
            where="post",
            color=canvas.PALETTE[k % len(canvas.PALETTE)],
            linestyle="-" if k < len(canvas.PALETTE) else "--",
            label=canvas.literal(label),
        )
    panel.set(xlabel=canvas.literal(time), ylabel="Survival", ylim=(0, 1.02))
    canvas.legend(figure, [panel])
    return figure
