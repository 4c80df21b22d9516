"""What `calme.lm` says of data that least squares, or its bins, do not suit."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.messages import Notes
from calme._core.outcomes.least_squares import LeastSquares
from calme._lm.bins import BinnedLinear, LinearBinFits

#: A bias of this many standard errors takes a 95% interval down to 92%.
_HARMFUL = 0.5
#: The estimate of that bias must be this many of its own standard errors.
_CLEAR = 2.5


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
    """A bin's fit takes the distortion to be constant in it. Warn where that biases a slope."""
    if binned.data.levels is not None and len(fits.bins) == len(binned.data.levels):
        return
    bias, noise = binned.trend_bias(fits)
    errors = np.sqrt(np.diag(covariance))
    is_slope = np.array([bool(factors) for factors in design.fixed.factors])
    is_clear = is_slope & (np.abs(bias) > np.maximum(_CLEAR * noise, _HARMFUL * errors))
    if is_clear.any():
        k = np.flatnonzero(is_clear)[np.argmax(np.abs(bias / errors)[is_clear])]
        name = design.confounders[0].label
        notes.warn(
            f"The bins are too wide: the distortion changes with '{name}' inside them, "
            f"which moves '{design.fixed.names[k]}' by about {bias[k]:+.2g} "
            f"({abs(bias[k]) / errors[k]:.1f} SEs). Use method='spline'. Or use more bins; "
            f"for a skewed confounder, those of log({name})."
        )
