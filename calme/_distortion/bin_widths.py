"""A bin's fit takes the distortion to be constant in it. The warning where that biases it."""

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.messages import Notes

#: A bias of this many standard errors takes a 95% interval down to 92%.
_HARMFUL = 0.5
#: The estimate of that bias must pass a test at this level, which the coefficients share.
_LEVEL = 0.04


def warn_of_widths(
    bias: Array, noise: Array, covariance: Array, design: Design, notes: Notes
) -> None:
    """``bias`` is each coefficient's estimated bias, and ``noise`` that estimate's SE."""
    errors = np.sqrt(np.diag(covariance))
    by_chance = -special.ndtri(_LEVEL / 2 / len(bias)) * noise
    is_clear = np.abs(bias) > np.maximum(by_chance, _HARMFUL * errors)
    if is_clear.any():
        k = np.flatnonzero(is_clear)[np.argmax(np.abs(bias / errors)[is_clear])]
        name = design.confounders[0].label
        notes.warn(
            f"The bins are too wide: the distortion changes with '{name}' inside them, "
            f"which moves '{design.fixed.names[k]}' by about {bias[k]:+.2g} "
            f"({abs(bias[k]) / errors[k]:.1f} SEs). Use method='spline'. Or use more bins; "
            f"for a skewed confounder, those of log({name})."
        )
