"""Check and label distortion curves, and the data with the curves divided out."""

from collections.abc import Callable, Sequence

import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.formula.expressions import Expression
from calme._distortion.curves import Curves
from calme._distortion.design import Distortion

#: Dividing by a curve below this, which averages 1, gives wild values.
_NEAR_ZERO = 0.1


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
    """A column for each distorted variable, indexed by values of the confounder."""
    heights = _named(curves.response[0], curves.predictors[0], design, distortion)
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
    sample, columns = design.sample, {}
    if sample.ids is not None:
        subject = sample.by_row(sample.groups.codes).to_numpy()
        columns[sample.ids.name] = sample.ids.take(subject).array
    variables = [*extra, design.response.expression, distortion.confounder.expression]
    for variable in variables + [e for m in design.matrices for e in m.variables]:
        if variable.label in restored:
            columns[variable.label] = sample.by_row(restored[variable.label]).array
        else:
            for column in variable.columns.values():
                columns.setdefault(column.name, design.frame.columns[column].array)
    return pd.DataFrame(columns, index=sample.index[sample.used], copy=True)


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
