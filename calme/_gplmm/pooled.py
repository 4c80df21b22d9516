"""The data of a partially linear mixed model, and the pooled GLM that starts its fit.

The model is g(μ_ij) = o_ij + x_ij'β + a_ij'b_i + θ(z_ij) + c_i(z_ij). The pooled GLM
ignores subjects, and takes θ to be a polynomial.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre, legendre

from calme._core.arrays import Array
from calme._core.families.family import Quasi
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import whitener
from calme._core.outcomes.pql import Glmm, fit_pql

#: The prior precision that keeps a standardised coefficient finite under separation.
RIDGE = 0.04
_DEGREE = 5


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows grouped by subject, and the form of their model."""

    y: Array  #: (rows,)
    x: Array  #: (rows, p) without a constant when there is a z
    a: Array  #: (rows, q) without a constant when there are subject curves
    z: Array | None  #: (rows,) None in the parametric model
    weights: Array  #: (rows,)
    offset: Array  #: (rows,)
    groups: Groups
    quasi: Quasi
    subject_curves: bool
    diagonal: bool
    reml: bool

    def resampled(self, counts: Array) -> "Observations":
        """Each subject as many times as (subjects,) ``counts`` says."""
        drawn = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        groups = Groups(self.groups.sizes[drawn])
        shift = self.groups.starts[drawn] - groups.starts
        rows = np.arange(len(groups.codes)) + shift[groups.codes]
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            a=self.a[rows],
            z=None if self.z is None else self.z[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            groups=groups,
        )

    def as_one_problem(self, offset: Array) -> Glmm:
        """All rows, with F = x and R = a."""
        p, q = self.x.shape[1], self.a.shape[1]
        return Glmm(
            np.vstack([self.a.T, self.x.T]),
            p,
            np.eye(q) if self.diagonal else np.ones((q, q)),
            self.y,
            self.weights,
            offset,
            self.groups,
            self.groups.sizes,
            Groups.from_sizes(np.array([len(self.groups)])),
            np.zeros((1, p, p)),
            self.quasi,
            self.reml,
        )


@dataclass(frozen=True, eq=False)
class PooledFit:
    slopes: Array  #: (p,)
    level: float  #: the overall level of θ
    eta: Array  #: (rows,)
    precision: Array  #: (rows,) the working weights
    scale: float
    curvature: Array  #: (rows,) θ″


def polynomial_basis(z: Array) -> Array:
    """(rows, terms) Legendre's polynomials over the range of z, the constant first."""
    degree = min(_DEGREE, len(np.unique(z)) - 1)
    return legendre.legvander(2 * (z - z.min()) / np.ptp(z) - 1, degree)


def fit_pooled(data: Observations) -> PooledFit:
    """Fit standardised ``data``. It is only a start, so it need not converge."""
    rows, quasi, z = len(data.y), data.quasi, data.z
    start = quasi.start(data.y)
    level, x, basis = 0.0, data.x, np.empty((0, 0))
    if z is not None:
        overall = np.array([np.average(data.y, weights=data.weights)])
        level = float(quasi.predictor(overall)[0] - data.offset.mean())
        polynomials = polynomial_basis(z)
        basis = whitener(polynomials)
        x = np.hstack([polynomials @ basis, x])
    model = _glm(data, x, data.offset + level)
    if not quasi.has_scale:
        ridge = RIDGE / quasi.unit(start) ** 2 * np.eye(model.p)
        model = replace(model, ridge=ridge[None])
    fit = fit_pql(model, start, 1e-3)
    shape, slopes = np.split(fit.coefficients[0], [len(basis)])
    curvature = np.zeros(rows)
    if z is not None:
        curvature = Legendre(basis @ shape, domain=(z.min(), z.max())).deriv(2)(z)
    precision = data.weights * quasi.working(data.y, fit.eta)[0]
    return PooledFit(slopes, level, fit.eta, precision, float(fit.scale[0]), curvature)


def is_separated(data: Observations) -> bool:
    """Whether x beside a constant has no finite estimate.

    The two steps would not show it: the ridge keeps the curve finite, and step 2 has
    no intercept that could run off together with a slope.
    """
    if data.z is None or data.quasi.has_scale or not data.x.size:
        return False
    model = _glm(data, np.column_stack([np.ones(len(data.y)), data.x]), data.offset)
    return not fit_pql(model, data.quasi.start(data.y), 0.01).converged[0]


def _glm(data: Observations, x: Array, offset: Array) -> Glmm:
    everyone = Groups.from_sizes(np.array([len(x)]))
    return replace(data, x=x, a=x[:, :0], groups=everyone).as_one_problem(offset)
