"""From a design with me() terms to their checked calibration."""

import numpy as np

from calme._calibration import checks
from calme._calibration.calibration import Calibration, smoothed_values
from calme._calibration.reading_fit import ReadingFit
from calme._calibration.trajectory import Trajectory
from calme._core.design.design import Design
from calme._core.errors import ConvergenceError, FormulaError
from calme._core.formula.markers import Mismeasured
from calme._core.messages import Notes


def calibrate(
    design: Design, notes: Notes, *, trajectories: bool = False
) -> Calibration:
    """``trajectories`` is whether the model takes ``me(x)`` with no SD or replicates."""
    fits, others = {}, []
    for marked in design.mismeasured:
        name = marked.variable.label
        if not marked.follows_trajectory:
            others.append(marked)
        elif trajectories:
            fits[marked] = _trajectory(marked, design, notes)
        else:
            raise FormulaError(
                f"Only calme.gplmm follows the trajectory of me({name}) over time. Here, "
                f"give the error's SD, me({name}, sd=1), or replicate readings, "
                f"me({name}, second)."
            )
    shrinkage = None
    if others:
        checks.check_replicates(design, others, notes)
        smoothed = list(smoothed_values(design, fits).values())
        with np.errstate(all="ignore"):  # an impossible SD is refused below
            shrinkage = ReadingFit.of(design, others, smoothed)
        checks.check_shrinkage(shrinkage, design, notes)
    return Calibration(observed=design, trajectories=fits, shrinkage=shrinkage)


def _trajectory(marked: Mismeasured, design: Design, notes: Notes) -> Trajectory:
    assert marked.time is not None
    name, w = marked.variable.label, design.values[marked.variable]
    fit = Trajectory.choose(w, design.values[marked.time], design.sample.groups)
    if fit is None or fit.error_share < 1e-8:
        raise ConvergenceError(
            f"me({name}) found no error to remove: '{name}' does not scatter "
            f"around each subject's curve over '{marked.time.label}', as when it "
            f"was measured once. Give the error's SD: me({name}, sd=...)."
        )
    checks.check_trajectory(marked, fit, notes)
    return fit
