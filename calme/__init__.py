"""Regression for variables that are distorted by a confounder or measured with error.

>>> import calme
>>> data = calme.datasets.load("diabetes")
>>> print(calme.fit("glu ~ bp + age | bmi", data, undistorted="age").summary())
Covariate-adjusted regression
...
"""

from calme import datasets, results, simulate
from calme._core.data.read_table import read_table
from calme._core.errors import (
    CalmeError,
    CalmeWarning,
    ConvergenceError,
    DataError,
    FormulaError,
)
from calme._core.results.compare import compare
from calme._core.results.nested import anova
from calme._cox.api import cox
from calme._dispatch import fit
from calme._glm.api import glm
from calme._gplmm.api import gplmm
from calme._joint_cox.api import joint_cox
from calme._joint_glm.api import joint_glm
from calme._lm.api import lm
from calme._lme.api import lme
from calme._vcm.api import vcm

__version__ = "0.2.0"

__all__ = [
    "CalmeError",
    "CalmeWarning",
    "ConvergenceError",
    "DataError",
    "FormulaError",
    "anova",
    "compare",
    "cox",
    "datasets",
    "fit",
    "glm",
    "gplmm",
    "joint_cox",
    "joint_glm",
    "lm",
    "lme",
    "read_table",
    "results",
    "simulate",
    "vcm",
]
