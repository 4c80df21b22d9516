"""What a summary says of a calibration."""

from collections.abc import Mapping

import numpy as np

from calme._calibration.reading_fit import ReadingFit
from calme._calibration.trajectory import Trajectory
from calme._core.design.design import Design
from calme._core.formula.markers import Mismeasured
from calme._core.report import numbers
from calme._core.report.table import Table


def describe(design: Design, shrinkage: ReadingFit | None) -> str:
    names = ", ".join(marked.variable.label for marked in design.mismeasured)
    two_levels = shrinkage is not None and shrinkage.readings.has_visits
    return f"regression calibration of {names}" + (
        ", within and between subjects" if two_levels else ""
    )


def table(
    design: Design,
    trajectories: Mapping[Mismeasured, Trajectory],
    shrinkage: ReadingFit | None,
) -> Table:
    """Of replicates, the error SD is that of one, and the reliability that of their mean."""
    rows = []
    for marked in design.mismeasured:
        if marked.time is not None and marked in trajectories:
            fit = trajectories[marked]
            method = f"{_shape(fit)} in {marked.time.label}"
            sd, reliability = fit.error_sd, 1 - fit.error_share
        else:
            assert shrinkage is not None
            k = shrinkage.terms.index(marked)
            (method, sd), reliability = _error(shrinkage, k), shrinkage.reliability[k]
        cells = [numbers.number(sd), numbers.statistic(reliability)]
        rows.append([marked.variable.label, method, *cells])
    return Table("Calibration", ["", "Method", "Error SD", "Reliability"], rows, 2)


def _error(fit: ReadingFit, k: int) -> tuple[str, float]:
    """How the size of term k's error is known, and its SD."""
    marked, readings = fit.terms[k], fit.readings
    once = readings.per_subject[k]
    if marked.replicates:
        repeated = readings.df[k, k] > 0
        repeated = repeated[readings.groups.starts] if once else repeated
        units = (
            f"{repeated.sum():,} of {len(repeated):,} {'subjects' if once else 'rows'}"
        )
        return f"replicates in {units}", np.sqrt(fit.model.error[k, k])
    method = (
        f"error SDs in {marked.sd_column.label}"
        if marked.sd_column
        else "known error SD"
    )
    sd = np.sqrt(np.average(fit.error_variances[k], weights=fit.weights))
    return method + (", one reading a subject" if once else ""), sd


def _shape(fit: Trajectory) -> str:
    knots = fit.spline.interior
    shape = ("constant", "line", "quadratic", "cubic")[fit.spline.degree]
    return f"subject's {knots}-knot spline" if knots else f"subject's {shape}"
