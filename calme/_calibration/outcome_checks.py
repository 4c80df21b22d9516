"""Warn where calibration is too rough an approximation for a model that is not linear."""

import numpy as np

from calme._calibration.calibration import Calibration
from calme._calibration.checks import CONTRADICTION
from calme._core.arrays import Array
from calme._core.design.survey import cell_codes
from calme._core.messages import Notes, listing
from calme._core.outcomes.cox import Cox, CoxProblem

#: Beyond this factor the rescaling, and its standard errors, fail.
_LARGE_FACTOR = 1.5
#: A slope that is expected to be off by more than this share gets a warning.
_BIAS = 0.05


def check_factor(calibration: Calibration, factor: float, notes: Notes) -> None:
    """``factor`` is NaN if there is none."""
    if factor < _LARGE_FACTOR:
        return
    outcome = (
        f"The coefficients were multiplied by {factor:.2f} for it, which is rough"
        if np.isfinite(factor)
        else "The coefficients could not be rescaled for it, and are too near zero"
    )
    notes.warn(
        f"The effect of {_names(calibration)} is so strong that the error left after "
        f"calibration flattens the fit greatly. {outcome}. Check the error's SD; more "
        "readings of each value would leave less error."
    )


def check_hazards(
    calibration: Calibration, eta: Array, variances: Array, notes: Notes
) -> None:
    """The leftover error acts as a frailty of these (rows,) ``variances``.

    That flattens the log hazard ratios by about the variance times the cumulative hazard.
    """
    design = calibration.observed
    survival, weights = design.survival, design.total_weights
    assert survival is not None
    problem = CoxProblem.of(
        np.empty((len(eta), 0)),
        survival,
        strata=cell_codes(design.strata, design.frame) if design.strata else None,
        weights=weights,
        offset=eta,
    )
    cumulative = Cox(problem, np.empty(0)).expected / weights
    bias = np.average(variances * cumulative, weights=weights * survival.event)
    if bias > _BIAS:
        notes.warn(
            f"The effect of {_names(calibration)} is so strong that calibration leaves "
            f"the log hazard ratios too near zero, by roughly {bias / (1 + bias):.0%}: "
            "those at high risk leave the risk sets first. More readings of each value, "
            "or a shorter follow-up, would leave less bias."
        )


def check_skew(calibration: Calibration, information: Array, notes: Notes) -> None:
    """The expected value of a skewed x bends with the reading, and the calibration does not.

    That matters if the (rows,) ``information`` on the slope lies on one side of the mean.
    """
    fit, design = calibration.shrinkage, calibration.observed
    assert fit is not None
    weights, units = design.total_weights, len(design.sample.groups)
    for marked, residuals, reliability in zip(
        fit.terms, fit.residuals, fit.reliability, strict=True
    ):
        z = residuals / np.sqrt(np.average(residuals**2, weights=weights))
        skewness = np.average(z**3, weights=weights)
        side = np.average(z, weights=weights * information)
        bias = (1 / reliability - 1) * skewness * side
        if abs(bias) > _BIAS and abs(skewness) > CONTRADICTION * np.sqrt(6 / units):
            name = marked.variable.label
            notes.warn(
                f"'{name}' is skewed (skewness {skewness:.1f}, given the other "
                f"covariates), so its calibration is not linear, and its slope may be "
                f"{abs(bias):.0%} too {'large' if bias > 0 else 'small'}. If its error is "
                f"a share of its value, put log({name}) inside me()."
            )


def _names(calibration: Calibration) -> str:
    return listing(variable.label for variable in calibration.values)
