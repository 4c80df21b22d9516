"""The plot of a restoration's curves."""

from typing import TYPE_CHECKING, Any

from calme._core.report import canvas
from calme._distortion import plots
from calme._distortion.spline.restoration import Restoration
from calme._distortion.spline.tables import confounder_values, curve_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A confounder whose values span more than this ratio gets a log axis.
_WIDE = 20


def plot_curves(restoration: Restoration, ax: Any) -> "Figure":
    """A panel for each confounder; curves that multiply and that add are drawn apart."""
    basis = restoration.basis
    by_form: dict[bool, list[str]] = {}
    for name, curve in restoration.fitted_curves.items():
        by_form.setdefault(curve.form.adds, []).append(restoration.label(name))
    tables = curve_tables(restoration).values()
    drawn = [
        (axis, table[names], adds)
        for adds, names in by_form.items()
        for axis, table in zip(basis.axes, tables, strict=True)
    ]
    figure, panels = canvas.panels(len(drawn), ax)
    for panel, (axis, table, adds) in zip(panels, drawn, strict=True):
        plots.distortions(table, confounder_values(axis, basis.given), panel)
        if adds:
            panel.lines[0].set_ydata([0, 0])  # the line of no distortion
            panel.relim()
            panel.autoscale_view()
            panel.set_ylabel("Distorting shift")
        if axis.logged and table.index[-1] > _WIDE * table.index[0]:
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    return figure
