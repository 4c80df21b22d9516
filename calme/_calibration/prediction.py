"""Calibrate the readings of new data."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from calme._calibration.calibration import Calibration
from calme._calibration.covariates import (
    covariate_variables,
    curve_columns,
    exact_columns,
)
from calme._calibration.reading_fit import ReadingFit
from calme._calibration.readings import Readings, numbers_in
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.subjects import has_subjects, subject_ids
from calme._core.formula.expressions import Expression
from calme._core.numerics.groups import Groups


def calibrate_new(
    calibration: Calibration, table: pd.DataFrame, also: Iterable[Expression] = ()
) -> tuple[Frame, dict[Expression, Array]]:
    """The frame of the complete rows, which has ``also``, and their calibrated values.

    A row is calibrated from the new rows of its subject, or alone if it names none. Only
    a known subject's trajectory is taken from the fit.
    """
    design = calibration.observed
    marked = design.mismeasured
    needed = [*covariate_variables(design), *also, *(m.variable for m in marked)]
    needed += [m.sd_column for m in marked if m.sd_column]
    frame = prediction_frame(with_replicates(design, table), needed)
    if not frame.sample.rows:
        return frame, {m.variable: np.empty(0) for m in marked}
    subject, values = _subjects(design, table, frame), {}
    for term, fit in calibration.trajectories.items():
        assert term.time is not None
        w, time = (numbers_in(design, e, frame) for e in (term.variable, term.time))
        values[term.variable], new = fit.at(time, np.maximum(subject, 0)), subject < 0
        if new.any():
            values[term.variable][new] = fit.for_new(w[new], time[new], subject[new])
    if calibration.shrinkage is not None:
        shrinkage, smoothed = calibration.shrinkage, list(values.values())
        shrunk = _shrink(shrinkage, design, frame, subject, smoothed)
        values.update(zip((m.variable for m in shrinkage.terms), shrunk, strict=True))
    return frame, values


def with_replicates(design: Design, table: pd.DataFrame) -> pd.DataFrame:
    """New data need only the first column of replicates; the others are then missing."""
    later = [reading for m in design.mismeasured for reading in m.replicates[1:]]
    absent = [n for reading in later for n in reading.names if n not in table.columns]
    return table.assign(**dict.fromkeys(absent, np.nan)) if absent else table


def _subjects(design: Design, table: pd.DataFrame, frame: Frame) -> Array:
    """The position of each row's subject in the fit, or a negative label: (rows,)."""
    alone = -1 - np.arange(frame.sample.rows)
    if design.group is None or not has_subjects(table, design.group):
        return alone
    codes, ids = subject_ids(table, design.group)
    codes = codes[frame.sample.used].astype(np.intp)
    position = np.append(design.sample.locate(ids), -1)[codes]
    unseen = np.where(codes < 0, alone, alone[-1] - 1 - codes)
    return np.where(position >= 0, position, unseen)


def _shrink(
    fit: ReadingFit, design: Design, frame: Frame, subject: Array, smoothed: list[Array]
) -> Array:
    order = np.argsort(subject, kind="stable")
    groups = Groups.from_sizes(np.unique(subject, return_counts=True)[1])
    readings = Readings.of(design, fit.terms, frame).take(order)
    readings = readings.in_subjects(groups, fit.readings.per_subject)
    exact = np.column_stack([exact_columns(design, frame), *smoothed])
    covariates = fit.basis(exact[order], curve_columns(design, frame)[order], groups)
    return fit.model.shrink(readings, covariates)[0][:, np.argsort(order)]
