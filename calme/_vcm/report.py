"""Tables and plots of coefficients that change with time.

``curves`` has a row for each term and time: ``term``, ``at``, ``estimate``,
``std_error``, ``conf_low``, ``conf_high``, ``band_low``, ``band_high``, and, for an
adjusted fit, ``role`` and ``unadjusted``. The limits are NaN without standard errors.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.report import canvas, numbers
from calme._core.report.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TIMES = 6
_HEADINGS = {
    "estimate": "Estimate",
    "std_error": "SE",
    "conf_low": "2.5%",
    "conf_high": "97.5%",
    "band_low": "Band low",
    "band_high": "Band high",
    "unadjusted": "Unadjusted",
}


def round_times(first: float, last: float) -> Array:
    """A few round times from ``first`` to ``last``; similar ranges give the same ones."""
    unit = 10.0 ** (math.floor(math.log10(last - first)) - 1)
    for step in unit * np.array([1, 2, 5, 10, 20]):
        low, high = math.ceil(first / step - 1e-9), math.floor(last / step + 1e-9)
        if high - low < _MOST_TIMES:
            break
    times = [float(f"{k * step:.15g}") for k in range(low, high + 1)]
    return np.clip(times, first, last)


def time_text(time: float) -> str:
    return f"{time:z.12g}"


def describe_times(groups: pd.DataFrame) -> str:
    """``11 values of week, from 2 to 12, with 69 to 72 subjects each``."""
    kind = "groups" if (groups["lower"] < groups["upper"]).any() else "values"
    fewest, most = groups["subjects"].min(), groups["subjects"].max()
    subjects = f"{fewest:,} to {most:,}" if most > fewest else f"{fewest:,}"
    return (
        f"{len(groups):,} {kind} of {groups.index.name}, from {groups['lower'].min():g} "
        f"to {groups['upper'].max():g}, with {subjects} subjects each"
    )


def curve_tables(curves: pd.DataFrame, time: str) -> list[Table]:
    """One table for each term, rounded to one place throughout."""
    shown = [c for c in _HEADINGS if c in curves and curves[c].notna().any()]
    tables = []
    for term, part in curves.groupby("term", sort=False):
        cells = numbers.with_error(
            part["estimate"].abs().max(),
            part["std_error"].min(),
            *part[shown].to_numpy().ravel(),
        )[2:]
        rows = np.reshape(cells, (len(part), -1)).tolist()
        title = f"{term} ({part['role'].iloc[0]})" if "role" in part else str(term)
        if "conf_low" in shown:
            title += ", with pointwise 95% intervals and a simultaneous 95% band"
        tables.append(
            Table(
                title,
                [time, *(_HEADINGS[column] for column in shown)],
                [[time_text(t), *row] for t, row in zip(part["at"], rows, strict=True)],
            )
        )
    return tables


def plot_curves(
    curves: pd.DataFrame, raw: pd.DataFrame, alpha: float, ax: Any
) -> "Figure":
    """A panel for each column of ``raw``, which is indexed by time."""
    figure, axes = canvas.panels(raw.shape[1], ax)
    for panel, term in zip(axes, raw, strict=True):
        curve = curves[curves["term"] == term]
        panel.plot(raw[term], "o", markersize=3.5, color=canvas.DATA, label="Raw")
        _draw_curve(panel, curve, f"{100 * (1 - alpha):g}%")
        panel.set(xlabel=canvas.literal(raw.index.name), title=canvas.literal(term))
    axes[0].set_ylabel("Coefficient")
    canvas.legend(figure, axes)
    return figure


def _draw_curve(panel: Any, curve: pd.DataFrame, level: str) -> None:
    at, adjusted = curve["at"], "unadjusted" in curve
    label = "Adjusted" if adjusted else "Estimate"
    panel.plot(at, curve["estimate"], color=canvas.ESTIMATE, label=label)
    if curve["std_error"].notna().any():
        for limit, name, opacity in (("conf", "interval", 0.22), ("band", "band", 0.1)):
            panel.fill_between(
                at,
                curve[f"{limit}_low"],
                curve[f"{limit}_high"],
                color=canvas.ESTIMATE,
                alpha=opacity,
                linewidth=0,
                label=f"{level} {name}",
            )
    if adjusted:
        panel.plot(
            at, curve["unadjusted"], "--", color=canvas.UNADJUSTED, label="Unadjusted"
        )
