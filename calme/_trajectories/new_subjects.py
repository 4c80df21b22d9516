"""The subjects for whom a joint fit predicts, with their readings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import Frame, prediction_frame, require_columns
from calme._trajectories.design import JointDesign
from calme._trajectories.linking import match_ids
from calme._trajectories.readings import MarkerReadings


@dataclass(frozen=True, eq=False, kw_only=True)
class NewSubjects:
    """The n subjects of a table, in order of appearance."""

    ids: pd.Index
    rows: Frame  #: those that have all the covariates
    subject: Array  #: (rows,) the position of each among the ``ids``, or -1
    covariates: Array  #: (rows, p)
    readings: tuple[MarkerReadings, ...]

    @classmethod
    def read(cls, design: JointDesign, new: Data, long_data: Data) -> "NewSubjects":
        """Readings come from ``long_data``, ``new`` or the fit: the first that has them."""
        table, markers = as_table(new), design.markers
        rows = prediction_frame(table, design.fixed.variables)
        require_columns(table, [design.group])
        codes, ids = as_ids(table[design.group])
        names = {name for v in markers.visits for name in v.model.marker.names}
        if long_data is not None:
            long_table, group = as_table(long_data), markers.visits[0].model.group
            require_columns(long_table, [group])
            own_codes, others = as_ids(long_table[group])
            partners = np.append(match_ids(ids, others, rows.sample), -1)
            readings = _readings(design, long_table, partners[own_codes], len(ids))
        elif names & set(table.columns):
            readings = _readings(design, table, codes, len(ids))
        else:
            readings = tuple(
                r.take(design.sample.locate(ids)) for r in markers.readings
            )
        return cls(
            ids=ids,
            rows=rows,
            subject=codes[rows.sample.used],
            covariates=design.fixed.on(rows)[:, design.fixed_columns],
            readings=readings,
        )


def _readings(
    design: JointDesign, table: pd.DataFrame, row_subjects: Array, n: int
) -> tuple[MarkerReadings, ...]:
    return tuple(
        visits.readings(
            row_subjects, n, prediction_frame(table, visits.model.variables)
        )
        for visits in design.markers.visits
    )
