"""The kernel smoother.

`grid` smooths many rows at a few points, `windows` sums around every row, and
`polynomial` gives the weights of a smooth of a few points.
"""

from calme._numerics.smoothing.grid import (
    Kernel,
    biweight,
    epanechnikov,
    gaussian,
    interpolate,
    local_line,
    neighbour_distance,
    window_sums,
)
from calme._numerics.smoothing.polynomial import polynomial_weights
from calme._numerics.smoothing.windows import Windows, present_neighbour_distance

__all__ = [
    "Kernel",
    "Windows",
    "biweight",
    "epanechnikov",
    "gaussian",
    "interpolate",
    "local_line",
    "neighbour_distance",
    "polynomial_weights",
    "present_neighbour_distance",
    "window_sums",
]
