"""A count whose variance is μ + αμ²."""

from dataclasses import dataclass
from typing import Any

from calme._core.arrays import Array
from calme._core.families.poisson import Poisson


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    alpha: float = 0.0  #: a model estimates it, and then replaces its family

    name = "negative_binomial"
    has_alpha = True

    @property
    def is_canonical(self) -> bool:
        return False

    def variance(self, mean: Array) -> Array:
        return mean + self.alpha * mean**2

    def stretch(self, mean: Array) -> Array:
        return 1 / mean if self.link is None else super().stretch(mean)

    def _statsmodels(self) -> Any:
        from statsmodels.genmod import families

        return families.NegativeBinomial(alpha=max(self.alpha, 1e-10))
