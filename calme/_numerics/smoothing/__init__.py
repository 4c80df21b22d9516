"""The kernel smoother.

`grid` smooths many rows at a few points, `windows` sums around every row, and
`polynomial` gives the weights of a smooth of a few points.
"""

from calme._numerics.smoothing.grid import (
    biweight,
    epanechnikov,
    gaussian,
    interpolate,
    local_line,
    locate_on_grid,
    neighbour_distance,
)
from calme._numerics.smoothing.polynomial import polynomial_weights
from calme._numerics.smoothing.windows import Windows, present_neighbour_distance

__all__ = [
    "Windows",
    "biweight",
    "epanechnikov",
    "gaussian",
    "interpolate",
    "local_line",
    "locate_on_grid",
    "neighbour_distance",
    "polynomial_weights",
    "present_neighbour_distance",
]
