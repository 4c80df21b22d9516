"""What `calme.lm` says of data that least squares, or its bins, do not suit."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.messages import Notes
from calme._core.outcomes.least_squares import LeastSquares
from calme._distortion.bin_widths import warn_of_widths
from calme._lm.bins import BinnedLinear, LinearBinFits


def check_residuals(fit: LeastSquares, design: Design, notes: Notes) -> None:
    if fit.problem.spread < 1e-12 * np.std(design.y * fit.root):
        notes.warn(
            f"The predictors fit '{design.response.label}' exactly, so the standard "
            "errors and tests mean nothing. Check that none is computed from it."
        )


def check_bin_widths(
    binned: BinnedLinear,
    fits: LinearBinFits,
    covariance: Array,
    design: Design,
    notes: Notes,
) -> None:
    """Only slopes are judged, and bins that each hold one level have no width."""
    if binned.data.levels is not None and len(fits.bins) == len(binned.data.levels):
        return
    bias, noise = binned.trend_bias(fits)
    is_slope = np.array([bool(factors) for factors in design.fixed.factors])
    warn_of_widths(bias * is_slope, noise, covariance, design, notes)
