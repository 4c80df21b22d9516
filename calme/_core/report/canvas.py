"""Figures, axes and colours for all plots. matplotlib is imported on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import CalmeError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
ESTIMATE, UNADJUSTED, DATA = "#0072B2", "#D55E00", "#666666"
PALETTE = (ESTIMATE, UNADJUSTED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def panels(number: int, ax: Any = None) -> tuple[Any, list[Any]]:
    """A figure and ``number`` axes; the caller's ``ax`` serves a plot of one panel."""
    if ax is not None:
        if not hasattr(ax, "set_xlabel"):
            raise CalmeError(
                f"ax= must be one matplotlib Axes, not a {type(ax).__name__}. From an "
                "array of axes, pass one, as in ax=axes[0]."
            )
        if number != 1:
            raise CalmeError(
                f"ax= holds one panel, and this plot has {number}. Choose one with "
                "term=, or leave ax= out."
            )
        return ax.figure, [ax]
    import matplotlib.pyplot as plt

    columns = 2 if number == 4 else min(number, 3)
    rows = -(-number // columns)
    size = (6, 4) if number == 1 else (3.6 * columns, 3 * rows + 0.3)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(number)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure: Any, axes: list[Any]) -> None:
    """One legend: inside a single panel, and under several."""
    handles, labels = axes[0].get_legend_handles_labels()
    if len(axes) == 1:
        axes[0].legend(handles, labels, frameon=False, fontsize="small")
    else:
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=len(labels),
            frameon=False,
        )


def literal(name: object) -> str:
    """A user's name as a label: matplotlib would read ``$`` as the start of maths."""
    return str(name).replace("$", r"\$")


def plot_residuals(fitted: Array, residuals: Array, ax: Any = None) -> "Figure":
    """Residuals against fitted values."""
    figure, (panel,) = panels(1, ax)
    opacity = float(np.clip(300 / len(fitted), 0.1, 0.7))
    panel.scatter(fitted, residuals, s=10, color=DATA, alpha=opacity, linewidths=0)
    panel.axhline(0, color=ESTIMATE, linewidth=1)
    panel.set(xlabel="Fitted value", ylabel="Residual")
    return figure
