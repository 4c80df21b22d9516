"""What a model may ask of a family and its link.

With μ = g⁻¹(η) and Var(y) = φ v(μ), the working weight is (dμ/dη)² / v(μ), and the
working residual is (y - μ) / (dμ/dη). statsmodels supplies the other links and the
deviances. The default links are written out, as they run in the inner loops, and
importing statsmodels takes longer than most fits.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from calme._core.arrays import Array

#: Means keep this far from 0 and 1, so that no working weight vanishes.
EDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A subclass has the name of its statsmodels family."""

    link: Any = None  #: a statsmodels link; None for the default one

    name: ClassVar[str]
    default_link: ClassVar[str]  #: the name of its class in statsmodels
    mean_range: ClassVar[tuple[float, float]]
    has_scale: ClassVar[bool] = False  #: whether φ is estimated; otherwise it is 1
    is_binary: ClassVar[bool] = False  #: whether y is an event, or a share of trials
    is_count: ClassVar[bool] = False
    has_alpha: ClassVar[bool] = False  #: whether v has a parameter α to estimate
    ratio: ClassVar[str | None] = None  #: what exp(β) is under the default link
    support: ClassVar[str] = "a number"  #: what y must be, in a message's words

    def __str__(self) -> str:
        return f"{self.name}, {self.link_name} link"

    @property
    def link_name(self) -> str:
        given = self.default_link if self.link is None else type(self.link).__name__
        return given.lower()

    @property
    def is_linear(self) -> bool:
        """Whether the working model is the model itself, so that one pass fits it."""
        return self.has_scale and self.link is None

    @property
    def is_canonical(self) -> bool:
        """Whether dμ/dη is the variance function."""
        return self.link is None

    @abstractmethod
    def supports(self, y: Array) -> Array:
        """Whether each response is possible."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """The variance function v."""

    @abstractmethod
    def cumulant(self, eta: Array) -> Array:
        """The b in the log-likelihood yη - b(η) of the default link."""

    def log_kernel(self, y: Array, eta: Array) -> Array:
        """The part of each row's log density that holds η, for φ = 1."""
        natural = eta if self.link is None else self._predictor(self.mean(eta))
        return y * natural - self.cumulant(natural)

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, weights: Array) -> float:
        """The full log-likelihood, at the best φ."""

    def refitted(self, y: Array, mean: Array, weights: Array) -> "Family":
        """The family with the best α for these means, if it has one."""
        return self

    def marginal_mean(self, eta: Array, variance: Array) -> Array:
        """The mean under the default link, when η has normal noise of this variance."""
        return self.mean(eta)

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            inverse = self._mean if self.link is None else self.link.inverse
            return np.asarray(inverse(eta))

    def predictor(self, mean: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray((self.link or self._predictor)(mean))

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The mean and the variance function at ``eta``."""
        mean = self.mean(eta)
        return mean, self.variance(mean)

    def start(self, y: Array) -> Array:
        """A first η: halfway from each response to the mean, where the link allows."""
        eta = self.predictor((y + y.mean()) / 2)
        return np.where(np.isfinite(eta), eta, self.predictor(y.mean(keepdims=True)))

    def unit(self, eta: Array) -> float:
        """A large change in η: 1, unless a power link leaves η with the units of y."""
        has_units = self.is_linear or hasattr(self.link, "power")
        return float(np.abs(eta).mean()) if has_units else 1.0

    def stretch(self, mean: Array) -> Array:
        """The link's derivative, dη/dμ."""
        return (
            1 / self.variance(mean)
            if self.link is None
            else np.asarray(self.link.deriv(mean))
        )

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The working weights and residuals."""
        mean = self._inside(eta)
        variance = self.variance(mean)
        if self.is_canonical:
            return variance, (y - mean) / variance
        stretch = self.stretch(mean)
        return 1 / (variance * stretch**2), (y - mean) * stretch

    def deviance(self, y: Array, eta: Array) -> Array:
        """Each row's deviance, for a weight of 1."""
        return np.asarray(self._statsmodels().resid_dev(y, self._inside(eta)) ** 2)

    def overshoot(self, eta: Array) -> Array:
        """How far each mean lies past the edge of its range; negative inside it."""
        mean, (low, high) = self.mean(eta), self.mean_range
        return np.maximum(low - mean, mean - high)

    @abstractmethod
    def _mean(self, eta: Array) -> Array:
        """The inverse of the default link."""

    @abstractmethod
    def _predictor(self, mean: Array) -> Array:
        """The default link."""

    def _inside(self, eta: Array) -> Array:
        return np.clip(self.mean(eta), *self.mean_range)

    def _statsmodels(self) -> Any:
        from statsmodels.genmod import families

        return getattr(families, type(self).__name__)()
