"""The plot of one subject's prediction."""

from typing import TYPE_CHECKING, Any

import numpy as np

from calme._core.arrays import Array
from calme._core.report import canvas
from calme._core.results.coefficients import critical_value
from calme._joint_cox import prediction
from calme._joint_cox.follow_up import FollowUp
from calme._joint_cox.likelihood.estimate import JointMaximum
from calme._trajectories.design import JointDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 60


def plot_prediction(
    design: JointDesign,
    best: JointMaximum,
    covariance: Array,
    one: FollowUp,
    title: str,
) -> "Figure":
    """The readings and the true trajectory, beside the survival to the last event."""
    assert design.survival is not None
    (visits,), (readings,), alive = design.markers.visits, one.readings, one.time[0]
    end = max(design.y[design.survival.event].max(), 1.1 * alive)
    multiple = critical_value(0.05)
    figure, (left, right) = canvas.panels(2)

    times = np.linspace(readings.time.min(initial=0), alive or end, _POINTS)
    mean, sd = prediction.true_marker(best, one, times)
    _band(left, times, mean, mean - multiple * sd, mean + multiple * sd)
    left.plot(readings.time, readings.w, "o", color=canvas.DATA, ms=4, label="Readings")
    left.set(ylabel=canvas.literal(visits.marker.label), title="True trajectory")

    times = np.linspace(alive, end, _POINTS)
    hazards, errors = prediction.cumulative_hazards(best, covariance, one, times)
    curve = prediction.survival_limits(hazards[0], errors[0], multiple)
    _band(right, times, curve["estimate"], curve["conf_low"], curve["conf_high"])
    right.set(
        ylim=(0, 1.02), ylabel="Chance of no event", title=f"Survival from {alive:.4g}"
    )

    assert visits.model.time is not None
    for panel in (left, right):
        panel.set_xlabel(canvas.literal(visits.model.time.label))
    figure.suptitle(canvas.literal(title))
    canvas.legend(figure, [left, right])
    return figure


def _band(panel: Any, times: Array, curve: Array, low: Array, high: Array) -> None:
    colour = canvas.ESTIMATE
    panel.plot(times, curve, color=colour, label="Estimate")
    panel.fill_between(
        times, low, high, color=colour, alpha=0.2, lw=0, label="95% interval"
    )
