"""The design of `joint_glm`: the subjects whose visits determine their trajectories."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix, check_varies
from calme._core.design.matrices import build_matrix
from calme._core.design.response import learn_response
from calme._core.errors import DataError
from calme._core.families import Family
from calme._core.formula.parse import Formula
from calme._core.messages import count
from calme._trajectories.design import JointDesign, check_enough, label_rows
from calme._trajectories.linking import Link, report_dropped
from calme._trajectories.longitudinal import Longitudinal
from calme._trajectories.study import Study
from calme._trajectories.visits import MarkerSet, Visits


def build_glm_design(
    formula: Formula, study: Study, family: Family, min_visits: int
) -> JointDesign:
    """Subjects are in the model order of the first marker's visits."""
    link, read = study.link()
    visits = _usable_visits(study, link, read, min_visits)
    link = link.renumbered(link.subjects_of(visits[0].frame.sample))
    markers = MarkerSet(visits, link.of_visits, len(visits[0].ids))
    subjects, terms = study.subject_frame(link.of_rows, visits[0].ids), study.terms
    check_enough(
        markers.subjects, len(markers.names) + terms.intercept + len(terms.products)
    )
    response = study.response.main
    endpoint, y = learn_response(
        response, subjects, family, study.notes, weighted=False
    )
    check_varies(y, response.label, "response")
    fixed = build_matrix(terms, subjects)
    design = JointDesign(
        formula=formula,
        family=family,
        frame=subjects,
        response=endpoint,
        y=y,
        fixed=fixed,
        markers=markers,
        names=fixed.names + markers.names,
        group=study.group,
        row_subjects=label_rows(study.table, link.of_rows),
        dropped=link.subjects - len(y),
    )
    design.check()
    check_matrix(endpoint_columns(design), design.names, "endpoint")
    return design


def endpoint_columns(design: JointDesign) -> Array:
    """The covariates beside the fitted features x̂: (n, p + q)."""
    return np.column_stack([design.fixed.values, design.markers.features])


def _usable_visits(
    study: Study, link: Link, read: list[Array], min_visits: int
) -> tuple[Visits, ...]:
    """Leave out the subjects whose own visits do not determine each trajectory.

    Transforms such as ``bs`` learn from the rows that stay, so this repeats until all do.
    """
    wanted = (
        np.bincount(link.of_rows[link.of_rows >= 0], minlength=link.subjects + 1) > 0
    )
    settled: list[Visits] = []
    while len(settled) < len(study.models):
        model, rows = study.models[len(settled)], read[len(settled)]
        keep = rows & wanted[link.of_visits]
        if not keep.any():
            raise _no_usable_subject(model, max(min_visits, 1), 0)
        visits = Visits.build(model, study.visit_frame(model, keep))
        sample, least = visits.frame.sample, max(min_visits, len(visits.names))
        enough = visits.lines.determined & (sample.groups.sizes >= least)
        if not enough.any():
            raise _no_usable_subject(model, least, int(sample.groups.sizes.max()))
        usable = np.zeros_like(wanted)
        usable[link.subjects_of(sample)[enough]] = True
        of_marker = f" of '{model.marker.label}'" if len(study.models) > 1 else ""
        reason = (
            f"with too few visits{of_marker}: fewer than {least}, or not at times that "
            "determine the trajectory"
        )
        short = link.ids[(wanted & ~usable)[: len(link.ids)]]
        report_dropped(short, reason, link.subjects, study.notes)
        settled, wanted = [] if len(short) else [*settled, visits], usable
    return tuple(settled)


def _no_usable_subject(model: Longitudinal, least: int, most: int) -> DataError:
    if most < least:
        return DataError(
            f"Every subject has too few visits: '{model.text}' and min_visits= need "
            f"{least}, and none has more than {count(most, 'complete row')}. Use fewer "
            "terms or a lower min_visits=. In one long table, repeat the endpoint and "
            "the covariates on all of a subject's rows."
        )
    return DataError(
        f"No subject's visits determine the trajectory '{model.text}'. Each of its "
        "terms must vary within subjects; one that does not belongs in the main formula."
    )
