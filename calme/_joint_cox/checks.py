"""What makes a fit of `joint_cox` doubtful or impossible, in words that say what to try."""

from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix
from calme._core.errors import ConvergenceError, DataError
from calme._core.messages import Notes, count, listing
from calme._core.outcomes.cox import Cox, CoxProblem
from calme._core.outcomes.events import fit_or_explain
from calme._core.outcomes.proportionality import proportionality_tests
from calme._joint_cox.follow_up import FollowUp
from calme._joint_cox.last_reading import LastReading
from calme._trajectories.design import JointDesign
from calme._trajectories.diagnostics import warn_of_misfit
from calme._trajectories.linking import report_share, some_ids

#: Ties are heavy when, at the average event, this share of the others at risk fail too.
_HEAVY_TIES = 0.02
#: The conditional score is biased and unstable once it loses this share of the events.
_MANY_LOST = 0.25
_LEVEL = 0.01


def last_reading_fit(design: JointDesign, rows: LastReading) -> Cox:
    """Where this fit has no estimate, no other method has one."""
    if not rows.spells.event.any():
        raise DataError(
            f"No event comes after a reading of {listing(design.markers.labels)}, so no "
            f"effect can be estimated. Check that '{design.response.label}' and the "
            "visits count time from the same origin."
        )
    ones = np.ones(len(rows.columns))
    check_matrix(
        np.column_stack([ones, rows.columns]), ["Intercept", *design.names], "hazard's"
    )
    problem = partial(CoxProblem.of, survival=rows.survival)
    return fit_or_explain(problem, rows.columns, design.names)


def warn_of_changing_effects(design: JointDesign, cox: Cox, notes: Notes) -> None:
    """Of the covariates only: a last reading's effect changes as the reading ages."""
    terms = [":".join(e.label for e in product) for product in design.fixed.factors[1:]]
    tests = proportionality_tests(cox, [*terms, *design.markers.labels])
    p_values = tests["p_value"][list(dict.fromkeys(terms))]
    if terms and p_values.min() < _LEVEL / len(p_values):
        notes.warn(
            f"Hazards are not proportional for '{p_values.idxmin()}' (p < {_LEVEL} in the "
            "fit to the last readings), so its hazard ratio is an average over follow-up. "
            "Fit its groups apart, or end the follow-up sooner."
        )


def warn_of_ties(design: JointDesign, data: FollowUp, notes: Notes) -> None:
    times, tied = np.unique(data.time[data.event], return_counts=True)
    at_risk = len(data.time) - np.searchsorted(np.sort(data.time), times)
    if np.average((tied - 1) / at_risk, weights=tied) > _HEAVY_TIES:
        notes.warn(
            f"Ties are heavy: {count(int(tied.sum()), 'event')} fall on "
            f"{count(len(times), 'value')} of '{design.response.label}'. Times that are "
            "rounded so coarsely bias the marker's coefficient toward zero. Use exact "
            "times; if events are only found at visits, the midpoint since the visit "
            "before removes part of the bias."
        )


def warn_of_errors(design: JointDesign, notes: Notes) -> None:
    """A current value bears more misfit than a level and a slope do.

    Serial correlation is a note: most real markers have it, and the data do not say
    whether such slow changes are error or act on the hazard.
    """
    warn_of_misfit(
        design.markers, notes, most_bend=0.12, most_spread=0.4, serial_warns=False
    )


def note_few_readings(design: JointDesign, notes: Notes) -> None:
    """For the likelihood, which uses every subject."""
    (readings,), (label,), ids = (
        design.markers.readings,
        design.markers.labels,
        design.sample.ids,
    )
    assert ids is not None
    sizes = readings.groups.sizes
    if (unread := sizes == 0).any():
        text = (
            f"There is no reading of '{label}' for {count(int(unread.sum()), 'subject')} "
            f"({some_ids(ids[unread])}). Their follow-up counts, with the marker's "
            "distribution in place of readings."
        )
        report_share(text, unread.mean(), notes)
    if short := int((~readings.lines.determined & ~unread).sum()):
        notes.add(
            f"The readings of {count(short, 'subject')} are too few for a trajectory of "
            "their own. The likelihood uses them all the same."
        )


def report_lost_events(
    design: JointDesign, method: str, event: Array, counted: Array, notes: Notes
) -> None:
    lost, events = int((event & ~counted).sum()), int(event.sum())
    if not lost:
        return None
    if method == "naive":
        text = f"Left out {lost:,} of {count(events, 'event')}, with no reading before them."
        return report_share(text, lost / events, notes)
    text = (
        f"The conditional score leaves out {lost:,} of {count(events, 'event')}, whose "
        "earlier readings are too few, or too long ago, to give the marker's value then."
    )
    if lost <= _MANY_LOST * events:
        return notes.add(text)
    return notes.warn(
        f"{text} With readings so sparse it is unstable, and lies too far from zero. "
        f"{_use_likelihood(design)}"
    )


def no_root(design: JointDesign, event: Array, counted: Array) -> ConvergenceError:
    return ConvergenceError(
        "The conditional score has no estimate that can be trusted: no root of its "
        "equations continues the uncorrected estimate. That happens with few events and "
        f"sparse or noisy readings; it could use {int(counted.sum()):,} of "
        f"{count(int(event.sum()), 'event')}. {_use_likelihood(design)}"
    )


def no_maximum(design: JointDesign) -> ConvergenceError:
    return ConvergenceError(
        "The joint likelihood has no maximum that can be trusted. That happens with few "
        f"events, or when {listing(design.markers.labels)} varies little between subjects "
        "beyond its error. Use fewer terms in the formula or in longitudinal=, or try "
        "method='conditional'."
    )


def _use_likelihood(design: JointDesign) -> str:
    if len(design.markers) == 1:
        return "Use method='likelihood'."
    return "Use fewer terms in longitudinal=, or one marker with method='likelihood'."
