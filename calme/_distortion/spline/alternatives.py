"""The corrections that a reader expects to see beside ours."""

from dataclasses import replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix
from calme._core.design.design import Design
from calme._core.design.matrices import build_matrix
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Column
from calme._core.results.coefficients import CoefficientFit
from calme._core.results.corrected import Refit
from calme._distortion.spline import frames
from calme._distortion.spline.restoration import with_values
from calme._distortion.spline.roles import Distorted


def alternative_fits(
    design: Design, distorted: Distorted, refit: Refit, given: Array | None = None
) -> dict[str, CoefficientFit]:
    """Those that can be fitted to the observed ``design``, by name.

    A divisor is scaled to a mean of 1, so that every slope keeps its units. O'Brien's
    expected value of the confounder comes from (g, rows) ``given``; if that is only a
    constant, from the undistorted predictors.
    """
    constant = np.ones((1, design.sample.rows))
    if given is None or len(given) == 1:
        given = np.vstack([constant, _undistorted_columns(design, distorted)])
    makers = {
        "None": lambda: design,
        "Divided": lambda: _divided(design, distorted, constant),
        "Covariate": lambda: _with_covariates(design),
        "O'Brien": lambda: _divided(_with_covariates(design), distorted, given),
    }
    fits = {}
    for name, make in makers.items():
        try:
            fits[name] = refit(make())
        except CalmeError:
            continue
    return fits


def _undistorted_columns(design: Design, distorted: Distorted) -> Array:
    """Those that a constant does not span, and that hold no confounder: (m, rows)."""
    taken = {
        name for e in (*distorted.expressions, *design.confounders) for name in e.names
    }
    columns = [
        (column - column.mean()) / column.std()
        for column, factors in zip(
            design.fixed.values.T, design.fixed.factors, strict=True
        )
        if factors and column.std() and not any(e.names & taken for e in factors)
    ]
    return frames.independent_columns(np.ones((design.sample.rows, 1)), columns)


def _with_covariates(design: Design) -> Design:
    terms = design.fixed.terms
    used = {name for expression in terms.variables for name in expression.names}
    new = [(c,) for c in design.confounders if not c.names <= used]
    fixed = build_matrix(replace(terms, products=(*terms.products, *new)), design.frame)
    check_matrix(fixed.values, fixed.names)
    return replace(design, fixed=fixed)


def _divided(design: Design, distorted: Distorted, given: Array) -> Design:
    """Divide by the product of the confounders, over its value expected from ``given``."""
    logs = sum(
        np.log(_divisor(design, name))
        for c in design.confounders
        for name in sorted(c.names)
    )
    weights = design.survey.weights
    weighted = given if weights is None else given * weights
    ratio = np.exp(logs - np.linalg.solve(weighted @ given.T, weighted @ logs) @ given)
    ratio /= np.average(ratio, weights=weights)
    values = {
        name: frames.column_values(design.frame, name) / ratio
        for name in distorted.columns
    }
    divided = with_values(design, values, distorted)
    check_matrix(divided.fixed.values, divided.fixed.names)
    if (form := distorted.response) is None:
        return divided
    y = (
        form.restore(design.y, form.power * np.log(ratio))
        if form.power
        else design.y / ratio
    )
    return replace(divided, y=y)


def _divisor(design: Design, name: str) -> Array:
    column = design.frame.columns.get(Column(name))
    if column is None or column.dtype != np.float64 or column.min() <= 0:
        raise CalmeError(
            f"'{name}' is not a positive number, so nothing can be divided by it."
        )
    return frames.column_values(design.frame, name)
