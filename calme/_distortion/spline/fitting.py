"""Restore a design: check the confounders, and grow the basis while the data ask for it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix, check_varies
from calme._core.design.design import Design
from calme._core.design.matrices import Matrix, build_matrix
from calme._core.design.variables import learn
from calme._core.errors import CalmeError, DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope
from calme._core.inference.sandwich import cluster_sums
from calme._core.messages import count, listing
from calme._core.numerics.blocks import Stacked, row_blocks, weighted_products
from calme._core.numerics.scaling import whitener
from calme._distortion.spline.basis import Basis, ConfounderAxis
from calme._distortion.spline.options import SplineOptions
from calme._distortion.spline.restoration import Restoration
from calme._distortion.spline.roles import find_distorted

#: Below this p-value, a curve is too stiff or has the wrong form.
LEVEL = 0.01
_FIRST_DF, _MOST_DF = (2, 8), 16
#: The basis grows only while each of its columns has this many units.
_UNITS_PER_COLUMN = 10


def restore(
    design: Design,
    options: SplineOptions,
    scope: Scope,
    *,
    groups_observed: bool = False,
) -> Restoration:
    """Fit the curves of a design that has confounders. See `find_distorted` too."""
    distorted = find_distorted(design, options, scope, groups_observed=groups_observed)
    given = build_matrix(options.given, design.frame)
    _check_columns(given, "given=")
    coding = whitener(given.values)
    axes = tuple(_axis(confounder, design) for confounder in design.confounders)
    basis, weights = Basis(axes, coding.T @ given.values.T), design.survey.weights
    _check_rows(basis, design)
    if options.relative:
        _full_rank_basis(
            basis, 1
        )  # or what the covariates leave of it is only rounding
        basis = basis.relative(
            np.ones(design.sample.rows) if weights is None else weights
        )
    df = int(np.clip(round(0.7 * _units(design) ** 0.25), *_FIRST_DF))
    first, df = _full_rank_basis(basis, df)
    restoration = Restoration(
        observed=design,
        distorted=distorted,
        basis=first,
        given=given,
        given_coding=coding,
        df=df,
    )
    while finer := _finer(restoration):
        restoration = finer
    for matrix, part in zip(
        restoration.design.matrices, ["fixed", "random"], strict=False
    ):
        _check_columns(matrix, f"restored {part}")
    return restoration


def added_columns_test(
    residual: Array,
    present: Array | Stacked,
    added: Array,
    weights: Array,
    design: Design,
) -> float:
    """The p-value of a robust score test that (k, rows) ``added`` columns explain nothing."""
    targets = Stacked(added, residual[None])
    gram = weighted_products(present, present, weights)
    explained = np.linalg.solve(gram, weighted_products(present, targets, weights)).T

    def terms(rows: slice) -> Array:
        left = targets[:, rows] - explained @ present[:, rows]
        return left[:-1] * (weights[rows] * left[-1])

    blocks: Iterable[Array] = map(terms, row_blocks(len(weights)))
    if design.survey.clusters is not None or design.sample.ids is not None:
        blocks = [cluster_sums(np.hstack(list(blocks)), design)]
    total, spread = np.zeros(len(added)), np.zeros((len(added), len(added)))
    for sums in blocks:
        total += sums.sum(axis=1)
        spread += sums @ sums.T
    statistic = total @ np.linalg.lstsq(spread, total, rcond=None)[0]
    return float(special.chdtrc(len(added), max(statistic, 0)))


def _finer(restoration: Restoration) -> Restoration | None:
    """The restoration with twice the knots, if some curve needs them and they fit."""
    df, coarse, design = 2 * restoration.df, restoration.basis, restoration.observed
    if df > _MOST_DF:
        return None
    basis = coarse.with_df(df)
    added = basis.values[basis.additions(coarse)]
    if not len(added) or len(basis.values) > _units(design) / _UNITS_PER_COLUMN:
        return None
    for name, curve in restoration.fitted_curves.items():
        problem = restoration.problem(name)
        equations = problem.equations(curve)
        multiplier = equations.multiplier
        p_value = added_columns_test(
            equations.residual,
            problem.instruments(multiplier),
            added if multiplier is None else multiplier * added,
            problem.weights,
            design,
        )
        if p_value < LEVEL:
            return _if_fitted(replace(restoration, basis=basis, df=df))
    return None


def _if_fitted(restoration: Restoration) -> Restoration | None:
    try:
        return (
            restoration
            if _has_full_rank(restoration.basis.gram) and restoration.design
            else None
        )
    except CalmeError:
        return None


def _units(design: Design) -> float:
    """The number of subjects or rows; under survey weights, the effective number."""
    weights = design.survey.weights
    return (
        len(design.sample.groups)
        if weights is None
        else len(weights) ** 2 / (weights @ weights)
    )


def _axis(confounder: Expression, design: Design) -> ConfounderAxis:
    variable, u = learn(confounder, design.frame)
    if variable.kind == "basis":
        raise FormulaError(
            f"The confounder '{variable.label}' has several columns. "
            "Name the plain variable: its effect is allowed any smooth shape."
        )
    check_varies(u, variable.label, "confounder")
    if len(variable.levels) > design.sample.rows / 3:
        raise DataError(
            f"The confounder '{variable.label}' has {count(len(variable.levels), 'level')} "
            f"in {count(design.sample.rows, 'row')}, too many to estimate a distortion for "
            "each. Merge its levels. If it identifies subjects, write "
            f"(1 | {variable.label}), in brackets."
        )
    return ConfounderAxis.of(variable, u)


def _check_rows(basis: Basis, design: Design) -> None:
    """Refuse data that even straight lines cannot be fitted to."""
    lines = sum(2 if axis.is_numeric else len(axis.levels) for axis in basis.axes)
    needed = 2 * (lines + max(len(basis.given), len(design.fixed.names)))
    if design.sample.rows < needed:
        raise DataError(
            f"Too few rows: a curve in {listing(basis.labels)} needs at least {needed} here, "
            f"and the data have {count(design.sample.rows, 'complete row')}. Use fewer terms."
        )


def _full_rank_basis(basis: Basis, most: int) -> tuple[Basis, int]:
    """The basis with the most df, up to ``most``, that can be estimated."""
    for df in range(most, 0, -1):
        if _has_full_rank((found := basis.with_df(df)).gram):
            return found, df
    raise DataError(
        f"The distortion by {listing(basis.labels)} cannot be estimated: a confounder is "
        "determined by the others, or by the covariates in given=. Remove one."
    )


def _check_columns(matrix: Matrix, part: str) -> None:
    """The exact check is slow, and needless where the cross-products leave no doubt."""
    if not _has_full_rank(matrix.values.T @ matrix.values):
        check_matrix(matrix.values, matrix.names, part)


def _has_full_rank(gram: Array) -> bool:
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return bool(np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > 1e-10)
