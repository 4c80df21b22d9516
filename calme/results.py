"""The classes of fits, and of what they return, for annotations and ``isinstance``.

Only calme's functions make them: their constructors are not public.
"""

from calme._core.inference.wald import WaldTest
from calme._core.report.summary import Summary
from calme._core.results.coefficients import CoefficientFit
from calme._core.results.compare import Comparison
from calme._core.results.fit import Fit
from calme._cox.results import AdjustedCoxFit, CalibratedCoxFit, CoxFit
from calme._distortion.distortion_test import DistortionTest
from calme._glm.results import AdjustedGlmFit, CalibratedGlmFit, GlmFit
from calme._gplmm.likelihood_results import PenalisedFit, RestoredPartiallyLinearFit
from calme._gplmm.results import PartiallyLinearFit
from calme._joint_cox.results import JointCoxFit
from calme._joint_glm.results import JointGlmFit
from calme._lm.results import (
    AdjustedLinearFit,
    CalibratedLinearFit,
    LinearFit,
    RestoredLinearFit,
)
from calme._lme.corrected_results import CalibratedMixedFit, RestoredMixedFit
from calme._lme.results import AdjustedMixedFit, MixedFit
from calme._vcm.adjusted_results import AdjustedVaryingFit
from calme._vcm.results import VaryingFit

__all__ = [
    "AdjustedCoxFit",
    "AdjustedGlmFit",
    "AdjustedLinearFit",
    "AdjustedMixedFit",
    "AdjustedVaryingFit",
    "CalibratedCoxFit",
    "CalibratedGlmFit",
    "CalibratedLinearFit",
    "CalibratedMixedFit",
    "CoefficientFit",
    "Comparison",
    "CoxFit",
    "DistortionTest",
    "Fit",
    "GlmFit",
    "JointCoxFit",
    "JointGlmFit",
    "LinearFit",
    "MixedFit",
    "PartiallyLinearFit",
    "PenalisedFit",
    "RestoredLinearFit",
    "RestoredMixedFit",
    "RestoredPartiallyLinearFit",
    "Summary",
    "VaryingFit",
    "WaldTest",
]
