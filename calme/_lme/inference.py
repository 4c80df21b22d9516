"""Closed-form covariances of a mixed model's coefficients."""

import numpy as np

from calme._core.arrays import Array
from calme._distortion.averaging import BinFits


def binned_mixed_sandwich(fits: BinFits) -> Array:
    shares = fits.averaging.shares
    noise = np.einsum("br,brs,bs->rs", shares, fits.covariance, shares)
    return fits.sampling_covariance + noise
