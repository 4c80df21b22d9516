"""The density under any other link: the default link's, at the η that gives the same mean.

With ζ(η) that default predictor, ℓ(η) = ℓ₀(ζ(η)), and the chain rule gives the rest.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.outcomes.glmm.densities import Density, default_density


class LinkedDensity(Density):
    @cached_property
    def _default(self) -> Density:
        family = replace(self.family, link=None)
        return default_density(family)(family, self.y, self.weights, self.phi)

    def at(self, eta: Array) -> tuple[Array, Array]:
        zeta, slope = self._to_default(eta)
        value, score = self._default.at(zeta)
        return value, score * slope

    def curvature(self, eta: Array, score: Array) -> Array:
        zeta, slope = self._to_default(eta)
        own = self._default.at(zeta)[1]
        return self._default.curvature(zeta, own) * slope**2 - own * self._bends(eta)[0]

    def skewness(self, eta: Array, score: Array, curvature: Array) -> Array:
        (zeta, slope), (second, third) = self._to_default(eta), self._bends(eta)
        own = self._default.at(zeta)[1]
        weight = self._default.curvature(zeta, own)
        skew = self._default.skewness(zeta, own, weight)
        return skew * slope**3 + 3 * weight * slope * second - own * third

    def by_dispersion(self, eta: Array) -> Array:
        return self._default.by_dispersion(self._to_default(eta)[0])

    def normaliser(self) -> tuple[Array, Array]:
        return self._default.normaliser()

    def _to_default(self, eta: Array) -> tuple[Array, Array]:
        """ζ and ζ′. A mean past the edge of its range counts as at the edge."""
        default, free = self._default.family, self.family.mean(eta)
        mean = np.clip(free, *default.mean_range)
        slope = self.family.link.inverse_deriv(eta) * default.stretch(mean)
        return default.predictor(mean), np.where(mean == free, slope, 0)

    def _bends(self, eta: Array) -> tuple[Array, Array]:
        """ζ″ and ζ‴, by central differences; 0 beside the edge of the range."""
        step = 1e-3 * self.family.unit(eta)
        low, middle, high = (self._to_default(eta + h)[1] for h in (-step, 0, step))
        inside = low * high != 0
        return (
            inside * (high - low) / (2 * step),
            inside * (high - 2 * middle + low) / step**2,
        )


def density_of(family: Family) -> type[Density]:
    return default_density(family) if family.link is None else LinkedDensity
