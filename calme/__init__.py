"""Regression for variables that are distorted by a confounder or measured with error.

>>> import calme
>>> data = calme.datasets.load("diabetes")
>>> print(calme.fit("glu ~ bp + age | bmi", data, undistorted="age").summary())
Covariate-adjusted regression
...
"""

from calme import datasets, simulate
from calme._data.files import read_table
from calme._errors import (
    CalmeError,
    CalmeWarning,
    ConvergenceError,
    DataError,
    FormulaError,
)
from calme._models.dispatch import fit
from calme._models.gplmm import gplmm
from calme._models.joint_glm import joint_glm
from calme._models.lm import lm
from calme._models.lme import lme
from calme._models.vcm import vcm
from calme._results.comparison import compare

__version__ = "0.1.0"

__all__ = [
    "CalmeError",
    "CalmeWarning",
    "ConvergenceError",
    "DataError",
    "FormulaError",
    "compare",
    "datasets",
    "fit",
    "gplmm",
    "joint_glm",
    "lm",
    "lme",
    "read_table",
    "simulate",
    "vcm",
]
