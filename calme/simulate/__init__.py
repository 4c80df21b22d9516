"""Data from the simulation designs of the five papers.

Each function returns a table with the observed columns and, named ``..._latent``, the
ones that a study would not see. ``attrs["truth"]`` holds the true parameters.
"""

from calme.simulate._distortion import mixed, partial
from calme.simulate._gplmm import partially_linear
from calme.simulate._joint_glm import joint
from calme.simulate._vcm import varying

__all__ = ["joint", "mixed", "partial", "partially_linear", "varying"]
