"""The design of `joint_cox`: every subject, with the readings taken during follow-up."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix
from calme._core.design.matrices import build_matrix
from calme._core.design.survival import Survival, learn_survival
from calme._core.design.variables import learn_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.families import GAUSSIAN
from calme._core.formula.parse import Formula
from calme._core.formula.terms import Terms
from calme._core.messages import count, listing
from calme._trajectories.design import JointDesign, label_rows
from calme._trajectories.linking import report_share
from calme._trajectories.longitudinal import Longitudinal
from calme._trajectories.study import Study
from calme._trajectories.visits import MarkerSet, Visits, visit_times

#: Visits and follow-up that differ by this factor may be on different clocks.
_OTHER_CLOCK = 3
#: A reading this share of follow-up past its end was taken then, and rounded.
_ROUNDING = 1e-9


def build_cox_design(formula: Formula, study: Study) -> JointDesign:
    _check_formulas(study)
    link, read = study.link(keep_unread=True)
    link = link.renumbered(np.flatnonzero(np.bincount(link.of_rows[link.of_rows >= 0])))
    subjects = study.subject_frame(link.of_rows)
    survival = learn_survival(study.response, subjects, study.notes)
    visits = tuple(
        _during_follow_up(study, model, rows, link.of_visits, survival)
        for model, rows in zip(study.models, read, strict=True)
    )
    markers = MarkerSet(visits, link.of_visits, len(survival.time))
    # The baseline hazard is the intercept, so factors are coded as if there were one.
    fixed = build_matrix(Terms(True, study.terms.products), subjects)
    design = JointDesign(
        formula=formula,
        family=GAUSSIAN,
        frame=subjects,
        response=learn_numbers(study.response.main, subjects, "time")[0],
        y=survival.time,
        survival=survival,
        fixed=fixed,
        markers=markers,
        names=fixed.names[1:] + markers.labels,
        group=study.group,
        row_subjects=label_rows(study.table, link.of_rows),
        dropped=link.subjects - markers.subjects,
    )
    _warn_of_extrapolation(design, study)
    design.check()
    for readings in markers.readings:
        check_matrix(fixed.values[readings.groups.sizes > 0], fixed.names, "hazard's")
    return design


def _check_formulas(study: Study) -> None:
    if study.response.entry is not None:
        raise FormulaError(
            "calme.joint_cox takes Surv(time, event), with one follow-up time for each "
            "subject, counted from the time 0 of the visits. It has no late entry."
        )
    for model in study.models:
        columns = {name for v in model.terms.variables for name in v.names}
        if model.time is None and not columns:
            raise FormulaError(
                f"'{model.text}' does not say when the visits were. Name their times, "
                "as in time='years', or give the trajectory a slope."
            )
        if model.time is None or not columns <= model.time.names:
            raise FormulaError(
                f"The hazard needs the trajectory between visits, so '{model.text}' must "
                "be a function of one numeric column, the visits' time, and of no factor. "
                "Covariates belong in the main formula, and shift the trajectory too."
            )
    times = dict.fromkeys(model.time.label for model in study.models if model.time)
    if len(times) > 1:
        raise FormulaError(
            f"The markers have the times {listing(times)}. Give them one column of times, "
            "with a row for each visit and the other markers missing there."
        )


def _during_follow_up(
    study: Study, model: Longitudinal, read: Array, subjects: Array, survival: Survival
) -> Visits:
    """A marker's visits, without those after the event or the censoring."""
    assert model.time is not None
    if not read.any():
        raise DataError(
            f"No subject with a follow-up time has a reading of '{model.marker.label}'. "
            "Check the ids, or leave that marker out."
        )
    frame = study.visit_frame(model, read)
    times = visit_times(model, frame)
    if np.isnan(times).any():
        raise DataError(
            f"The visits' time '{model.time.label}' must hold numbers, in the units of "
            f"'{study.response.main.label}'. Convert it to the time since entry."
        )
    rows = np.flatnonzero(frame.sample.used)[frame.sample.order]
    late = times > survival.time[subjects[rows]] * (1 + _ROUNDING)
    if late.any():
        _check_clock(study, model.time.label, times, subjects[rows], survival)
        text = (
            f"Dropped {count(int(late.sum()), 'reading')} of '{model.marker.label}' "
            f"taken after the end of follow-up, '{study.response.main.label}'."
        )
        report_share(text, late.mean(), study.notes)
        frame = study.visit_frame(
            model, np.bincount(rows[~late], minlength=len(read)) > 0
        )
    return Visits.build(model, frame)


def _check_clock(
    study: Study, name: str, times: Array, subjects: Array, survival: Survival
) -> None:
    """Visits may go on after an event, but seldom long after a subject was lost."""
    last = np.full(len(survival.time), -np.inf)
    np.maximum.at(last, subjects, times)
    judged = last > 0
    if (judged & ~survival.event).any():
        judged &= ~survival.event
    far = (last > _OTHER_CLOCK * survival.time)[judged]
    if far.mean() > 0.5 or (times > survival.time[subjects]).all():
        follow_up = study.response.main.label
        raise DataError(
            f"Most visits lie long after the end of follow-up: '{name}' reaches "
            f"{times.max():g}, and '{follow_up}' {survival.time.max():g}. The two must "
            "have the same units and the same origin. Convert one, as in "
            f"Surv({follow_up} * 365.25, ...) for years beside days."
        )


def _warn_of_extrapolation(design: JointDesign, study: Study) -> None:
    follow_up, markers = design.response.label, design.markers
    for visits, readings in zip(markers.visits, markers.readings, strict=True):
        seen = readings.groups.sizes > 0
        last, end = np.quantile([readings.last_time[seen], design.y[seen]], 0.9, axis=1)
        if (
            visits.model.time
            and visits.model.terms.products
            and end > _OTHER_CLOCK * last
        ):
            study.notes.warn(
                f"Follow-up runs far beyond the visits: '{follow_up}' reaches "
                f"{design.y.max():g}, and '{visits.model.time.label}' {readings.time.max():g}. "
                f"The two must have the same units, as in Surv({follow_up} / 365.25, ...) "
                f"for days beside years. If they do, the trajectory of '{visits.marker.label}' "
                "is extrapolated that far: end the follow-up sooner."
            )
