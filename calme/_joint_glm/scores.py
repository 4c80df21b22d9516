"""Each estimator's score, as a few numbers per subject.

Every estimator replaces X by some x that has an error covariance E. With
η = Z'β0 + x'β1 and κ = β1'Eβ1, its score is

    β0: aZ,    β1: ax + bEβ1,    φ: c,    σ²: (RSS - νσ²)/2σ⁴ + dκ/σ²,

where a, b, c and d depend on y, η, κ and φ alone. Each is held as a *jet*: a (4, n)
array of its value and its derivatives in η, κ and φ.

The sufficiency and conditional scores (sections 3.1 and 3.2 of the paper) have x = x̂
and E = σ²A. Given the sufficient statistic x̂ + yEβ1/φ, y has mean μ and variance v;
they are written in g = (y - μ)/φ, m = μ/φ, u = v/φ² and h = (g² - u)/2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.families.binomial import PROBIT_SCALE

#: Points at which a count's conditional distribution is evaluated.
_POINTS = 64


class Multipliers(NamedTuple):
    """The jets a, b, c and d. Only a gaussian endpoint has c."""

    a: Array
    b: Array
    c: Array | None = None
    d: Array | None = None


#: (family, y, η, κ, φ) -> the multipliers.
Score = Callable[[Family, Array, Array, Array, float], Multipliers]


def conditional(
    family: Family, y: Array, eta: Array, kappa: Array, phi: float
) -> Multipliers:
    g, u = _residual_and_variance(family, y, eta, kappa, phi)
    square = _product(g, g)
    h = (square - u) / 2
    return Multipliers(g, square, h if family.has_scale else None, h)


def sufficiency(
    family: Family, y: Array, eta: Array, kappa: Array, phi: float
) -> Multipliers:
    phi = phi if phi > 0 else np.nan
    g, u = _residual_and_variance(family, y, eta, kappa, phi)
    h = (_product(g, g) - u) / 2
    mg = _product(_jet(y / phi, 0, 0, -y / phi / phi) - g, g)
    c = None
    if family.has_scale:
        ratio = _jet(kappa / phi, 0, 1 / phi, -kappa / phi / phi)
        c = h + _product(ratio, 2 * h + mg)
    return Multipliers(g, u - mg, c, -h - mg)


def plug_in(
    family: Family, y: Array, eta: Array, kappa: Array, phi: float
) -> Multipliers:
    """The GLM's own score. φ is the mean squared residual, less the share of E."""
    mean, variance = family.moments(eta)
    residual = y - mean
    a = _jet(residual, -variance)
    c = None
    if family.has_scale:
        c = _jet(residual**2 - kappa - phi, -2 * residual, -1, -1)
    return Multipliers(a, np.zeros_like(a), c)


def refined(
    family: Family, y: Array, eta: Array, kappa: Array, phi: float
) -> Multipliers:
    """The score of P(y = 1) = expit(η/s), where s² = 1 + κ/c²."""
    total = PROBIT_SCALE + kappa
    shrink = np.sqrt(PROBIT_SCALE / total)
    mean, variance = family.moments(eta * shrink)
    slope = -shrink / (2 * total)
    residual = _jet(y - mean, -variance * shrink, -variance * eta * slope)
    a = _product(residual, _jet(shrink, 0, slope))
    return Multipliers(a, _product(a, _jet(-eta / total, -1 / total, eta / total**2)))


def count_moments(level: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    """The mean and central moments 2 to 4 of P(j) ∝ exp(j·level - j²κ/2)/j!.

    The sum covers nine SDs on each side of the mode. A wide distribution is so smooth
    that every few terms give the same moments, so large counts cost no more than small.
    """
    mode = np.exp(level - special.wrightomega(level + np.log(kappa + 1e-300)))
    half_width = 9 * np.sqrt(mode / (1 + kappa * mode))
    first = np.floor(np.maximum(mode - half_width - 3, 0))
    stride = np.ceil((mode + half_width + 15 - first) / _POINTS)
    j = first + stride * np.arange(_POINTS)[:, None]
    weights = special.softmax(j * (level - j * kappa / 2) - special.gammaln(j + 1), 0)
    mean = np.einsum("jn,jn->n", weights, j)
    j -= mean
    weights *= j * j
    third = weights * j
    return mean, weights.sum(axis=0), third.sum(axis=0), (third * j).sum(axis=0)


def _residual_and_variance(
    family: Family, y: Array, eta: Array, kappa: Array, phi: float
) -> tuple[Array, Array]:
    """The jets g and u."""
    if family.has_scale:
        u = 1 / np.where(phi + kappa > 0, phi + kappa, np.nan)
        g = (y - eta) * u
        return _jet(g, -u, -g * u, -g * u), _jet(u, 0, -u * u, -u * u)
    if family.is_binary:
        mean, v = family.moments(eta + (y - 0.5) * kappa)
        third, fourth = v * (1 - 2 * mean), v * (1 - 3 * v)
    else:
        mean, v, third, fourth = count_moments(eta + y * kappa, kappa)
    g = y - mean
    return (
        _jet(g, -v, third / 2 - v * g),
        _jet(v, third, third * g - (fourth - v * v) / 2),
    )


def _jet(value: Array, *derivatives: Array | float) -> Array:
    jet = np.zeros((4, len(value)))
    for row, entry in enumerate((value, *derivatives)):
        jet[row] = entry
    return jet


def _product(left: Array, right: Array) -> Array:
    product = left[0] * right
    product[1:] += left[1:] * right[0]
    return product
