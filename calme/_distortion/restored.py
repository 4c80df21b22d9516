"""Check and label distortion curves, and the data with the curves divided out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix
from calme._core.design.variables import Variable
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import column_expression
from calme._distortion.column_map import ColumnMap
from calme._distortion.curves import Curves
from calme._distortion.design import Distortion
from calme._distortion.spline.frames import with_columns

#: Dividing by a curve below this, which averages 1, gives wild values.
_NEAR_ZERO = 0.1
#: The mean of a transform is taken over this many rows.
_MOST_ROWS = 1000


def describe(design: Design, distortion: Distortion) -> tuple[str, str]:
    """The summary's line on what is distorted."""
    names = ", ".join(_distorted_names(design, distortion))
    return "Distorted", f"{names or 'nothing'}, by {distortion.confounder.label}"


def check_curves(
    curves: Curves,
    u: Array,
    design: Design,
    distortion: Distortion,
    warn: Callable[[str], None],
) -> None:
    """Warn of each curve that nears zero at the confounder's (rows,) values."""
    heights = _named(curves.psi(u)[0], curves.phi(u)[0], design, distortion)
    for name, curve in heights.items():
        if curve.min() < _NEAR_ZERO:
            warn(
                f"The distortion curve of '{name}' falls to {curve.min():.2g} (it "
                f"averages 1) for some values of '{distortion.confounder.label}'. "
                "Values restored by dividing by it, and all that rests on them, are "
                "unreliable there; see distortions()."
            )


def curve_table(curves: Curves, design: Design, distortion: Distortion) -> pd.DataFrame:
    """A column for each distorted variable, indexed by values of the confounder.

    A transform, such as log(x), has the factor on its mean.
    """
    heights = _named(curves.response[0], curves.predictors[0], design, distortion)
    rows = np.unique(np.linspace(0, len(design.y) - 1, _MOST_ROWS).astype(np.intp))
    latent = _latent_columns(curves, distortion.u, distortion)
    for variable in _transformed(distortion):
        frame = design.frame.take(rows, variable.expression)
        own = {n: x[rows] for n, x in latent.items() if n in variable.expression.names}
        factors = {n: heights[column_expression(n).label] for n in own}
        means = [
            _at(variable, frame, {n: x * factors[n][k] for n, x in own.items()}).mean()
            for k in range(len(curves.grid))
        ]
        heights[variable.label] = np.array(means) / _at(variable, frame, own).mean()
    index = pd.Index(
        distortion.level_names(curves.grid), name=distortion.confounder.label
    )
    return pd.DataFrame(heights, index=index, copy=True)


def data_table(
    curves: Curves, u: Array, design: Design, distortion: Distortion, *extra: Expression
) -> pd.DataFrame:
    """The subjects, the ``extra`` variables and the model's, restored at (rows,) ``u``."""
    restored = _named(
        design.y / curves.psi(u)[0],
        distortion.values.T / curves.phi(u)[0],
        design,
        distortion,
    )
    latent = _latent_columns(curves, u, distortion)
    for transform in _transformed(distortion):
        restored[transform.label] = _at(transform, design.frame, latent)
    sample, columns = design.sample, {}
    if sample.ids is not None:
        subject = sample.by_row(sample.groups.codes).to_numpy()
        columns[sample.ids.name] = sample.ids.take(subject).array
    variables = [*extra, design.response.expression, distortion.confounder.expression]
    predictors = [e for m in design.matrices for e in m.variables]
    for variable in [*variables, *predictors, *distortion.predictors]:
        if variable.label in restored:
            columns[variable.label] = sample.by_row(restored[variable.label]).array
        else:
            for column in variable.columns.values():
                columns.setdefault(column.name, design.frame.columns[column].array)
    return pd.DataFrame(columns, index=sample.index[sample.used], copy=True)


def restored_design(
    curves: Curves, u: Array, design: Design, distortion: Distortion
) -> Design:
    """The design with its response and its matrices restored at (rows,) ``u``."""
    latent = _latent_columns(curves, u, distortion)
    inputs = dict(
        zip(distortion.predictors, distortion.values.T / curves.phi(u)[0], strict=True)
    )
    for variable in _transformed(distortion):
        inputs[variable.expression] = _at(variable, design.frame, latent)

    def restore(matrix: Matrix, column_map: ColumnMap) -> Matrix:
        return replace(
            matrix,
            values=curves.restore(matrix.values, column_map, u)[0].T,
            inputs={e: inputs.get(e, x) for e, x in matrix.inputs.items()},
        )

    return replace(
        design,
        frame=with_columns(design.frame, latent),
        y=design.y / curves.psi(u)[0],
        fixed=restore(design.fixed, distortion.fixed_map),
        random=design.random and restore(design.random, distortion.random_map),
    )


def _transformed(distortion: Distortion) -> list[Variable]:
    """The distorted expressions that have no curve of their own."""
    own = distortion.predictors
    return [v for v in distortion.expressions if v.expression not in own]


def _latent_columns(
    curves: Curves, u: Array, distortion: Distortion
) -> dict[str, Array]:
    """The restored (rows,) values of the table's columns that have a curve."""
    values = distortion.values.T / curves.phi(u)[0]
    return {
        name: column
        for expression, column in zip(distortion.predictors, values, strict=True)
        if expression.is_column
        for name in expression.names
    }


def _at(variable: Variable, frame: Frame, columns: Mapping[str, Array]) -> Array:
    """A transform of other values of its columns; NaN if a curve has changed their sign."""
    try:
        return variable.values(with_columns(frame, columns))
    except CalmeError:
        return np.full(frame.sample.rows, np.nan)


def _named(
    response: Array,
    predictors: Sequence[Array] | Array,
    design: Design,
    distortion: Distortion,
) -> dict[str, Array]:
    columns = [response] * distortion.response + list(predictors)
    return dict(zip(_distorted_names(design, distortion), columns, strict=True))


def _distorted_names(design: Design, distortion: Distortion) -> list[str]:
    """The response, if it is distorted, and then the distorted predictors."""
    response = [design.response.label] * distortion.response
    return [*response, *(expression.label for expression in distortion.predictors)]
