"""The design of a joint model: one row for each subject, joined to its visits.

One long table serves as both the table of subjects and the table of visits.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.build import refuse_as_predictor
from calme._core.design.checks import check_matrix, check_varies
from calme._core.design.design import Design
from calme._core.design.frame import Frame, model_frame
from calme._core.design.matrices import build_matrix
from calme._core.design.ordering import order_rows
from calme._core.design.response import learn_response
from calme._core.design.sample import Sample
from calme._core.errors import DataError, FormulaError
from calme._core.families import Family
from calme._core.formula.expressions import Expression
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import expand_terms
from calme._core.messages import Notes, count, listing
from calme._core.numerics.groups import Groups
from calme._trajectories.linking import Link, link_tables, report_dropped
from calme._trajectories.visits import Longitudinal, Visits


@dataclass(frozen=True, eq=False, kw_only=True)
class JointDesign(Design):
    """The endpoint's design, with one row for each subject in the order of ``visits``."""

    longitudinal: Longitudinal
    visits: Visits
    group: str  #: the subject column of ``data``
    row_subjects: pd.Series  #: the subject's position, for each used row of ``data``
    dropped: int  #: subjects

    @property
    def names(self) -> tuple[str, ...]:
        return self.fixed.names + self.visits.names

    @property
    def columns(self) -> Array:
        """The covariates beside the fitted features x̂: (n, p + q)."""
        return np.column_stack([self.fixed.values, self.visits.features])

    def resampling_order(self) -> Array:
        """The subjects by their data alone, even when trajectories are tied: (n,)."""
        n = len(self.y)
        return order_rows([self.y, *self.fixed.values.T, np.arange(n)], n)[0]


def build_joint_design(
    formula: Formula,
    longitudinal: str,
    family: Family,
    table: pd.DataFrame,
    long_table: pd.DataFrame | None,
    scope: Scope,
    min_visits: int,
) -> JointDesign:
    notes, joined = scope.notes, long_table is None
    long_table = table if long_table is None else long_table
    model = Longitudinal.read(
        longitudinal, scope if joined else Scope(long_table.columns, notes)
    )
    group = model.group if joined else _subject_column(model.group, scope)
    response = scope.variable(formula.response, "response")
    reserved = [response, scope.variable(group, "subject column=")]
    of_visits = model.variables if joined else []
    terms = expand_terms(formula.fixed, scope, reserved=reserved + of_visits)
    refuse_as_predictor(response, "response", terms)
    own = [response, *terms.variables]

    rows = model_frame(table, own + of_visits, notes, group=group)
    _check_constant(rows, own, response)
    visit_rows = rows
    if not joined:
        visit_rows = model_frame(long_table, model.variables, notes, group=model.group)
    link = link_tables(table[group], rows, long_table[model.group], visit_rows, notes)
    visits = _usable_visits(model, long_table, link, min_visits, notes)

    row_subjects = link.row_positions(visits.frame.sample)
    subjects = _subject_frame(table, own, row_subjects, visits.ids)
    _check_enough(
        len(visits.ids), len(visits.names) + terms.intercept + len(terms.products)
    )
    endpoint, y = learn_response(response, subjects, family, notes, weighted=False)
    check_varies(y, response.label, "response")
    used = row_subjects >= 0
    design = JointDesign(
        formula=formula,
        family=family,
        frame=subjects,
        response=endpoint,
        y=y,
        fixed=build_matrix(terms, subjects),
        longitudinal=model,
        visits=visits,
        group=group,
        row_subjects=pd.Series(row_subjects[used], index=table.index[used]),
        dropped=link.subjects - len(y),
    )
    _check_design(design)
    return design


def _subject_column(name: str, scope: Scope) -> str:
    found = scope.find(name)
    if found is None:
        raise FormulaError(
            f"long_data identifies subjects by '{name}', but data has no such column. "
            "Give the subject column the same name in both tables."
        )
    return found


def _check_constant(
    frame: Frame, variables: Iterable[Expression], response: Expression
) -> None:
    """Refuse an endpoint or a covariate that differs between a subject's rows."""
    sample = frame.sample
    assert sample.ids is not None
    for column in dict.fromkeys(c for v in variables for c in v.columns.values()):
        codes = pd.factorize(frame.columns[column])[0]
        varies = sample.groups.varies(codes[sample.order])
        if varies.any():
            first = sample.by_subject(varies, ["varies"])["varies"].idxmax()
            role = "endpoint" if column.name in response.names else "covariate"
            raise DataError(
                f"The {role} '{column.name}' varies within "
                f"{count(int(varies.sum()), 'subject')}, such as {sample.ids.name} "
                f"{first}. It must have one value for each subject: correct the data, "
                "or make a column that holds the baseline or the final value."
            )


def _usable_visits(
    model: Longitudinal, table: pd.DataFrame, link: Link, min_visits: int, notes: Notes
) -> Visits:
    """Leave out the subjects whose own visits do not determine a trajectory.

    Transforms such as ``bs`` learn from the rows that stay, so this repeats until all do.
    """
    keep, short, quiet = link.linked_visits.copy(), [], Notes().quiet_copy()
    while True:
        frame = model_frame(table, model.variables, quiet, group=model.group, keep=keep)
        visits, sample = Visits.build(model, frame), frame.sample
        least = max(min_visits, len(visits.names))
        usable = visits.lines.determined & (sample.groups.sizes >= least)
        if usable.all():
            break
        if not usable.any():
            raise _no_usable_subject(model, least, int(sample.groups.sizes.max()))
        short.extend(visits.ids[~usable])
        keep[np.flatnonzero(sample.used)[sample.order]] = usable[sample.groups.codes]
    reason = (
        f"with too few visits: fewer than {least}, or not at times that determine the "
        "trajectory"
    )
    report_dropped(pd.Index(short), reason, link.subjects, notes)
    return visits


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


def _subject_frame(
    table: pd.DataFrame, variables: list[Expression], row_subjects: Array, ids: pd.Index
) -> Frame:
    """One row of ``table`` for each subject, in the order of ``ids``."""
    used = np.flatnonzero(row_subjects >= 0)
    first = used[np.unique(row_subjects[used], return_index=True)[1]]
    keep = np.zeros(len(table), dtype=bool)
    keep[first] = True
    frame = model_frame(table, variables, Notes().quiet_copy(), keep=keep)
    order = (np.cumsum(keep) - 1)[first]
    sample = Sample(table.index, keep, order, Groups.of_one(len(ids)), ids)
    return replace(frame, sample=sample)


def _check_enough(subjects: int, coefficients: int) -> None:
    if subjects <= coefficients + 2:
        raise DataError(
            f"Too few subjects: {subjects:,} can be used, and this model needs at least "
            f"{coefficients + 3}. Use fewer terms."
        )


def _check_design(design: JointDesign) -> None:
    shared = set(design.fixed.names) & set(design.visits.names)
    if shared:
        raise FormulaError(
            f"Two coefficients would be named {listing(sorted(shared))}. Rename the column."
        )
    _check_enough(len(design.y), len(design.names))
    design.visits.check_error_variance()
    check_matrix(design.columns, design.names, "endpoint")
