"""The covariates that readings are calibrated on: all that the outcome model holds.

Leaving one out would bias its own coefficient, and that of the reading.
"""

from dataclasses import dataclass

import numpy as np

from calme._calibration.readings import numbers_in
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.variables import learn
from calme._core.errors import DataError
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_CELLS, MAX_COLUMNS
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import triangular_factor

#: A direction of the standardised covariates with a smaller SD is rounding error.
_NEGLIGIBLE = 1e-7
#: Subjects' means join the covariates if there are this many subjects for each column.
_SUBJECTS_PER_COLUMN = 3


def exact_columns(design: Design, frame: Frame) -> Array:
    """The columns of the model with every me() term at 1, its offsets and its strata."""
    ones = {m.variable: np.ones(frame.sample.rows) for m in design.mismeasured}
    fixed = design.fixed
    columns = [
        fixed.replacing(ones) if frame is design.frame else fixed.on(frame, ones)
    ]
    columns += [numbers_in(design, offset, frame) for offset in design.offsets]
    if design.strata:
        columns.append(_indicators(design.strata, design, frame))
    return np.column_stack(columns)


def curve_columns(design: Design, frame: Frame) -> Array:
    """A cubic in each time and each variable of s(), and one for each level of its by=."""
    curves = [(smooth.variable, smooth.by) for smooth in design.smooths]
    curves += [
        (m.time, None)
        for m in design.mismeasured
        if m.time and not m.follows_trajectory
    ]
    columns = [np.empty((frame.sample.rows, 0))]
    for time, by in dict.fromkeys(curves):
        fitted = design.values[time]
        t = (numbers_in(design, time, frame) - fitted.min()) / np.ptp(fitted)
        factors = np.ones((len(t), 1)) if by is None else _by_columns(by, design, frame)
        columns += [factors * np.clip(t, 0, 1)[:, None] ** k for k in range(4)]
    return np.column_stack(columns)


def covariate_variables(design: Design) -> list[Expression]:
    """What new data need for `exact_columns` and `curve_columns`."""
    curves = [e for smooth in design.smooths for e in (smooth.variable, smooth.by) if e]
    times = [m.time for m in design.mismeasured if m.time]
    return [*design.fixed.variables, *design.offsets, *design.strata, *curves, *times]


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateBasis:
    """Turns the covariates into uncorrelated columns of full rank, the first constant.

    A true value may go with a covariate in one way within subjects and in another between
    them, so the subjects' means of the covariates count as covariates too.
    """

    with_means: bool
    centre: Array  #: (covariates,)
    rotation: Array  #: (covariates, c - 1)
    within: int  #: how many of the c columns vary within subjects

    @classmethod
    def of(cls, exact: Array, curves: Array, groups: Groups) -> "CovariateBasis":
        """From (rows, ...) `exact_columns` and `curve_columns`."""
        has_visits = len(groups) < len(exact)
        with_means = has_visits and len(groups) >= _SUBJECTS_PER_COLUMN * exact.shape[1]
        columns = _joined(exact, curves, groups, with_means)
        centre = columns.mean(axis=0)
        # A mean takes its covariate's scale, so that its rounding error stays negligible.
        own = np.column_stack([exact, curves, *[exact] * with_means])
        spread = np.where(np.ptp(own, axis=0) > 0, own.std(axis=0), np.inf)
        standard = (columns - centre) / spread
        within = 0
        if has_visits:
            within = _whitening(standard - groups.means(standard)[groups.codes]).shape[
                1
            ]
        return cls(
            with_means=with_means,
            centre=centre,
            rotation=_whitening(standard) / spread[:, None],
            within=within,
        )

    def __call__(self, exact: Array, curves: Array, groups: Groups) -> Array:
        """The columns, (c, rows)."""
        columns = _joined(exact, curves, groups, self.with_means) - self.centre
        return np.vstack([np.ones(len(columns)), self.rotation.T @ columns.T])


def _joined(exact: Array, curves: Array, groups: Groups, with_means: bool) -> Array:
    means = [groups.means(exact)[groups.codes]] if with_means else []
    return np.column_stack([exact, curves, *means])


def _whitening(columns: Array) -> Array:
    """Unlike `whitener`, this takes aliased columns, and leaves their directions out."""
    factor = triangular_factor(columns) / np.sqrt(len(columns))
    _, sizes, directions = np.linalg.svd(factor, full_matrices=False)
    kept = sizes > _NEGLIGIBLE
    return directions[kept].T / sizes[kept]


def _values(
    expression: Expression, design: Design, frame: Frame
) -> tuple[Array, Array]:
    """A variable in the fitted rows, and in those of ``frame``."""
    variable, fitted = learn(expression, design.frame)
    return fitted, fitted if frame is design.frame else variable.values(frame)


def _by_columns(by: Expression, design: Design, frame: Frame) -> Array:
    if learn(by, design.frame)[0].kind == "factor":
        return _indicators((by,), design, frame)
    return _values(by, design, frame)[1].reshape(frame.sample.rows, -1)


def _indicators(
    variables: tuple[Expression, ...], design: Design, frame: Frame
) -> Array:
    """A column for each fitted combination of the variables' values: (rows, cells)."""
    pairs = [_values(expression, design, frame) for expression in variables]
    fitted, values = (np.column_stack(side) for side in zip(*pairs, strict=True))
    cells = np.unique(fitted, axis=0)
    if len(cells) > MAX_COLUMNS or len(cells) * len(values) > MAX_CELLS:
        raise DataError(
            f"me() is calibrated within the levels of '{variables[0].label}', and "
            f"{len(cells):,} are too many for that. Merge them."
        )
    return (values[:, None] == cells).all(axis=2).astype(np.float64)
