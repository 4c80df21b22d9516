"""The formulas of a joint model, bound to its table of subjects and its table of visits.

One long table serves as both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids
from calme._core.data.rows import file_notes
from calme._core.design.baseline import carry_baselines
from calme._core.design.build import refuse_as_predictor
from calme._core.design.frame import Frame, model_frame
from calme._core.design.response import Response, read_response
from calme._core.design.sample import Sample
from calme._core.errors import DataError, FormulaError
from calme._core.families import GAUSSIAN
from calme._core.formula.expressions import Expression
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms
from calme._core.formula.tokens import call_parts
from calme._core.messages import Notes, count
from calme._core.numerics.groups import Groups
from calme._trajectories.linking import Link, link_tables
from calme._trajectories.longitudinal import Longitudinal, read_markers


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """``table`` holds the endpoint and the covariates, and ``long_table`` the markers."""

    table: pd.DataFrame
    long_table: pd.DataFrame
    models: tuple[Longitudinal, ...]
    group: str  #: the subject column of ``table``
    response: Response
    terms: Terms
    notes: Notes

    @classmethod
    def bind(
        cls,
        formula: Formula,
        longitudinal: str | Sequence[str],
        table: pd.DataFrame,
        long_table: pd.DataFrame | None,
        scope: Scope,
        time: str | None = None,
    ) -> "Study":
        visit_scope = (
            scope if long_table is None else Scope(long_table.columns, scope.notes)
        )
        models = read_markers(longitudinal, visit_scope, time)
        for text in () if long_table is None else file_notes(long_table):
            scope.notes.add(text)
        group = _subject_column(models[0].group, scope)
        if call_parts(formula.response)[0] == "cbind":
            raise FormulaError(
                f"A joint model takes one endpoint for each subject, not '{formula.response}'."
            )
        response = read_response(formula.response, scope, GAUSSIAN)
        reserved = [*response.variables, scope.variable(group, "subject column=")]
        if long_table is None:
            reserved += [variable for model in models for variable in model.variables]
        terms = expand_terms(formula.fixed, scope, reserved=reserved)
        for outcome in response.variables:
            refuse_as_predictor(outcome, "response", terms)
        own = [*response.variables, *terms.variables]
        table = carry_baselines(table, group, own, scope.notes)
        return cls(
            table=table,
            long_table=table if long_table is None else long_table,
            models=models,
            group=group,
            response=response,
            terms=terms,
            notes=scope.notes,
        )

    @property
    def is_one_table(self) -> bool:
        return self.table is self.long_table

    @property
    def variables(self) -> list[Expression]:
        """Those that have one value for each subject."""
        return [*self.response.variables, *self.terms.variables]

    def link(self, *, keep_unread: bool = False) -> tuple[Link, list[Array]]:
        """Join the complete rows, and mark those of ``long_table`` that hold each marker.

        Subjects without any reading are dropped, unless ``keep_unread``.
        """
        first, *others = self.models
        in_one_frame = self.is_one_table and not others and not keep_unread
        needed = self.variables + (first.variables if in_one_frame else [])
        rows = model_frame(self.table, needed, self.notes, group=self.group)
        self._check_constant(rows)
        read = (
            [rows.sample.used] if in_one_frame else list(map(self._read, self.models))
        )
        link = link_tables(
            self.table[self.group],
            rows.sample,
            None if self.is_one_table else self.long_table[first.group],
            np.logical_or.reduce(read),
            self.notes,
            keep_unread=keep_unread,
        )
        return link, [rows & link.linked_visits for rows in read]

    def visit_frame(self, model: Longitudinal, keep: Array | None = None) -> Frame:
        """A marker's rows, whose gaps have been reported already."""
        quiet = Notes().quiet_copy()
        frame = model_frame(
            self.long_table, model.variables, quiet, group=model.group, keep=keep
        )
        return replace(frame, notes=self.notes)

    def subject_frame(self, row_subjects: Array, ids: pd.Index | None = None) -> Frame:
        """One row for each subject. ``row_subjects`` numbers them from 0; -1 is none."""
        used = np.flatnonzero(row_subjects >= 0)
        first = used[np.unique(row_subjects[used], return_index=True)[1]]
        keep = np.zeros(len(self.table), dtype=bool)
        keep[first] = True
        frame = model_frame(self.table, self.variables, Notes().quiet_copy(), keep=keep)
        if ids is None:
            codes, known = as_ids(self.table[self.group])
            ids = known[codes[first]]
        sample = replace(
            frame.sample,
            order=(np.cumsum(keep) - 1)[first],
            groups=Groups.of_one(len(first)),
            ids=ids,
        )
        return replace(frame, sample=sample, notes=self.notes)

    def _read(self, model: Longitudinal) -> Array:
        """The rows that hold a marker. With several, each has rows without it by design."""
        if len(self.models) == 1:
            table, group = self.long_table, model.group
            return model_frame(
                table, model.variables, self.notes, group=group
            ).sample.used
        sample = self.visit_frame(model).sample
        if sample.dropped:
            self.notes.add(
                f"'{model.marker.label}' or its time is missing in "
                f"{count(sample.dropped, 'row')}; other markers there were used."
            )
        return sample.used

    def _check_constant(self, frame: Frame) -> None:
        """Refuse an endpoint or a covariate that differs between a subject's rows."""
        sample = frame.sample
        endpoint = {name for v in self.response.variables for name in v.names}
        for column in dict.fromkeys(
            c for v in self.variables for c in v.columns.values()
        ):
            codes = pd.factorize(frame.columns[column])[0]
            varies = sample.groups.varies(codes[sample.order])
            if varies.any():
                role = "endpoint" if column.name in endpoint else "covariate"
                raise _not_constant(f"{role} '{column.name}'", varies, sample)


def _not_constant(what: str, varies: Array, sample: Sample) -> DataError:
    assert sample.ids is not None
    first = sample.by_subject(varies, ["varies"])["varies"].idxmax()
    return DataError(
        f"The {what} varies within {count(int(varies.sum()), 'subject')}, such as "
        f"{sample.ids.name} {first}. It must have one value for each subject: correct "
        "the data, or make a column that holds the baseline or the final value."
    )


def _subject_column(name: str, scope: Scope) -> str:
    found = scope.find(name)
    if found is None:
        raise FormulaError(
            f"long_data identifies subjects by '{name}', but data has no such column. "
            "Give the subject column the same name in both tables."
        )
    return found
