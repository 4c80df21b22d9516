"""The data of a partially linear mixed model, and the pooled GLM that starts its fit.

The model is g(μ_ij) = o_ij + x_ij'β + a_ij'b_i + θ(z_ij) + c_i(z_ij). The pooled GLM
ignores subjects, and takes θ to be a polynomial.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre, legendre

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import whitener
from calme._core.outcomes.pql import Glmm, fit_pql

#: The prior precision that keeps a standardised coefficient finite under separation.
RIDGE = 0.04
_DEGREE = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """Rows grouped by subject, and the form of their model."""

    y: Array  #: (rows,)
    x: Array  #: (rows, p) without a constant when there is a time
    z: Array  #: (rows, q) without a constant when there are subject curves
    time: Array | None  #: (rows,) None in the parametric model
    weights: Array  #: (rows,)
    offset: Array  #: (rows,)
    groups: Groups
    family: Family
    subject_curves: bool
    diagonal: bool
    reml: bool

    def resampled(self, counts: Array) -> "Observations":
        """Each subject as many times as (subjects,) ``counts`` says."""
        groups, rows = self.groups.repeated(counts)
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            z=self.z[rows],
            time=None if self.time is None else self.time[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            groups=groups,
        )

    def as_one_problem(self, offset: Array) -> Glmm:
        """All rows, with F = x and R = a."""
        p, q = self.x.shape[1], self.z.shape[1]
        return Glmm(
            columns=np.vstack([self.z.T, self.x.T]),
            p=p,
            pattern=np.eye(q) if self.diagonal else np.ones((q, q)),
            y=self.y,
            weights=self.weights,
            offset=offset,
            subjects=self.groups,
            sizes=self.groups.sizes,
            problems=Groups.from_sizes(np.array([len(self.groups)])),
            ridge=np.zeros((1, p, p)),
            family=self.family,
            reml=self.reml,
        )


@dataclass(frozen=True, eq=False)
class PooledFit:
    slopes: Array  #: (p,)
    level: float  #: the overall level of θ
    eta: Array  #: (rows,)
    precision: Array  #: (rows,) the working weights
    scale: float
    curvature: Array  #: (rows,) θ″


def polynomial_basis(time: Array) -> Array:
    """Legendre's polynomials over the range of the time, the constant first: (rows, terms)."""
    degree = min(_DEGREE, len(np.unique(time)) - 1)
    return legendre.legvander(2 * (time - time.min()) / np.ptp(time) - 1, degree)


def fit_pooled(data: Observations) -> PooledFit:
    """Fit standardised ``data``. It is only a start, so it need not converge."""
    rows, family, time = len(data.y), data.family, data.time
    start = family.start(data.y)
    level, x, basis = 0.0, data.x, np.empty((0, 0))
    if time is not None:
        overall = np.array([np.average(data.y, weights=data.weights)])
        level = float(family.predictor(overall)[0] - data.offset.mean())
        polynomials = polynomial_basis(time)
        basis = whitener(polynomials)
        x = np.hstack([polynomials @ basis, x])
    model = _glm(data, x, data.offset + level)
    if not family.has_scale:
        ridge = RIDGE / family.unit(start) ** 2 * np.eye(model.p)
        model = replace(model, ridge=ridge[None])
    fit = fit_pql(model, start, 1e-3)
    shape, slopes = np.split(fit.coefficients[0], [len(basis)])
    curvature = np.zeros(rows)
    if time is not None:
        curvature = Legendre(basis @ shape, domain=(time.min(), time.max())).deriv(2)(
            time
        )
    precision = data.weights * family.working(data.y, fit.eta)[0]
    return PooledFit(slopes, level, fit.eta, precision, float(fit.scale[0]), curvature)


def is_separated(data: Observations) -> bool:
    """Whether x beside a constant has no finite estimate.

    The two steps would not show it: the ridge keeps the curve finite, and step 2 has
    no intercept that could run off together with a slope.
    """
    if data.time is None or data.family.has_scale or not data.x.size:
        return False
    model = _glm(data, np.column_stack([np.ones(len(data.y)), data.x]), data.offset)
    return not fit_pql(model, data.family.start(data.y), 0.01).converged[0]


def _glm(data: Observations, x: Array, offset: Array) -> Glmm:
    everyone = Groups.from_sizes(np.array([len(x)]))
    return replace(data, x=x, z=x[:, :0], groups=everyone).as_one_problem(offset)
