"""Average each row's local coefficients γᵢ into the adjusted ones: the mean of A(φᵢ)γᵢ.

Where the `ColumnMap`'s A is linear in φ, X̃ᵢ over its mean serves as φᵢ, which is equation
3.5 of Şentürk (2006). Other columns, such as products, powers and logs, take the curves.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._distortion.averaging import weight_slopes
from calme._distortion.column_map import ColumnMap, product_over
from calme._distortion.confounded import Confounded
from calme._distortion.curves import CurveSmoother


@dataclass(frozen=True, eq=False)
class LocalAverage:
    """The weights of n rows in r replicates."""

    column_map: ColumnMap
    raw: Array  #: (r, d, n) X̃ over its mean
    smooth: Array  #: (r, d, n) the curves; ``raw`` itself if no column needs them

    @classmethod
    def of(
        cls, data: Confounded, smoother: CurveSmoother | None, counts: Array
    ) -> "LocalAverage":
        means = counts @ data.distorted / counts.sum(axis=1)[:, None]
        raw = data.distorted.T / means[..., None]
        smooth = smoother.predictor_curves(counts).phi(data.u) if smoother else raw
        return cls(data.x_map, raw, smooth)

    def carry(self, local: Array) -> Array:
        """A(φ) times (..., p, n) ``local`` coefficients."""
        carried = self.column_map.carry(self.smooth, local)
        if self.raw is self.smooth:
            return carried
        linear = self.column_map.linear_columns[:, None]
        published = product_over(self.raw, self.column_map.powers * linear) * local
        return np.where(linear, published, carried)

    def sampling(self, local: Array) -> Array:
        """How each row of the one replicate moves the average through the weights: (p, n)."""
        n = local.shape[1]
        by_mass, by_moment = weight_slopes(
            self.column_map, self.smooth[0], np.full(n, 1 / n), local
        )
        return (by_mass + (by_moment * self.raw[0][:, None]).sum(axis=0)) / n
