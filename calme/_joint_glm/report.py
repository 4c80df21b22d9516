"""What a joint fit shows of its subjects: the groups in its plot, and new rows."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids
from calme._core.design.frame import Frame, prediction_frame, require_columns
from calme._core.design.response import binary_levels
from calme._trajectories.design import JointDesign
from calme._trajectories.least_squares import Trajectories
from calme._trajectories.linking import match_ids
from calme._trajectories.plots import Bundle, plot_features, plot_trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Subjects drawn in each group.
_MOST_PATHS = 50


def plot_by_endpoint(design: JointDesign, ax: Any) -> "Figure":
    """Trajectories over their one numeric column; without one, the features."""
    visits = design.visits
    columns = {c for v in visits.matrix.variables for c in v.columns.values()}
    if len(columns) != 1 or visits.frame.columns[min(columns)].dtype != np.float64:
        label = design.response.label
        return plot_features(visits.features, visits.names, design.y, label, ax)
    (column,), groups = columns, visits.lines.groups
    time = visits.frame.columns[column].to_numpy()[visits.frame.sample.order]
    points = np.column_stack([time, visits.w])
    # Observed times only: a formula may be undefined, or a factor, between them.
    distinct, rows = np.unique(time, return_index=True)
    weights = 1 / np.maximum(visits.lines.imprecision, 1)

    def path(subject: int) -> Array:
        own = points[groups.starts[subject] :][: groups.sizes[subject]]
        return own[np.argsort(own[:, 0])]

    bundles = []
    for label, members in _halves(design):
        subjects = np.flatnonzero(members)
        mean = np.average(visits.features[subjects], axis=0, weights=weights[subjects])
        curve = np.column_stack([distinct, visits.matrix.values[rows] @ mean])
        paths = [path(subject) for subject in subjects[:_MOST_PATHS]]
        bundles.append(Bundle(f"{label} (n = {len(subjects):,})", paths, curve))
    return plot_trajectories(bundles, column.name, visits.marker.label, ax)


def _halves(design: JointDesign) -> list[tuple[str, Array]]:
    name, y = design.response.label, design.y
    if design.family.is_binary:
        return [
            (f"{name} = {level}", y == k)
            for k, level in enumerate(binary_levels(design.response))
        ]
    cut = min(np.median(y), y[y < y.max()].max())
    return [(f"{name} <= {cut:.4g}", y <= cut), (f"{name} > {cut:.4g}", y > cut)]


def new_subjects(
    design: JointDesign, table: pd.DataFrame, long_table: pd.DataFrame | None
) -> tuple[Frame, Trajectories, Array]:
    """The complete rows of ``table``, trajectories, and each row's among them or -1.

    Visits come from ``long_table``, or else from ``table`` if it has the marker, or
    else from the fit.
    """
    model, visits = design.longitudinal, design.visits
    joined = long_table is None and model.marker.names <= set(table.columns)
    needed = [*design.fixed.variables, *(model.variables if joined else ())]
    rows = prediction_frame(table, needed)
    require_columns(table, [design.group])
    codes, ids = as_ids(table[design.group])
    codes, lines = codes[rows.sample.used], visits.lines
    position = np.full(len(ids) + 1, -1)
    if long_table is None and not joined:
        position[:-1] = visits.frame.sample.locate(ids)
        return rows, lines, position[codes]

    visit_rows, visit_codes = rows, codes
    if long_table is not None:
        visit_rows = prediction_frame(long_table, model.variables)
        require_columns(long_table, [model.group])
        own_codes, others = as_ids(long_table[model.group])
        partners = np.append(match_ids(ids, others, rows.sample), -1)
        visit_codes = partners[own_codes[visit_rows.sample.used]]
    if len(visit_codes):
        lines, present = visits.on(visit_rows, visit_codes)
        usable = lines.determined & (present >= 0)
        position[present[usable]] = np.flatnonzero(usable)
    return rows, lines, position[codes]
