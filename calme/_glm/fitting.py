"""The ways that `calme.glm` fits: ordinary, or after a correction."""

from functools import partial
from typing import Any

from calme._calibration.calibration import Calibration
from calme._calibration.rescaling import rescale
from calme._core.design.design import Design
from calme._core.inference.stacking import Corrected
from calme._core.messages import Notes
from calme._core.outcomes.glm import Glm
from calme._core.results.outcome import ErrorOptions, Rescaler, outcome_fields
from calme._distortion.spline.checks import check_restoration
from calme._distortion.spline.restoration import Restoration
from calme._glm import checks
from calme._glm.results import AdjustedGlmFit, CalibratedGlmFit, GlmFit


def ordinary(design: Design, options: ErrorOptions, notes: Notes) -> GlmFit:
    fields = _fields(checks.converged_fit(design), design, None, options, notes)
    return GlmFit(**fields, _title="Generalized linear model", _notes=tuple(notes))


def adjusted(
    restoration: Restoration, options: ErrorOptions, notes: Notes
) -> AdjustedGlmFit:
    refit = partial(_for_comparison, options, notes.quiet_copy())
    model = checks.converged_fit(restoration.design)
    fields = _fields(model, restoration.observed, restoration, options, notes)
    check_restoration(restoration, fields["_coefficients"], refit, notes)
    return AdjustedGlmFit(
        **fields,
        _title="Covariate-adjusted generalized linear model",
        _notes=tuple(notes),
        _restoration=restoration,
        _refit=refit,
    )


def calibrated(
    calibration: Calibration, options: ErrorOptions, notes: Notes
) -> CalibratedGlmFit:
    refit = partial(_for_comparison, options, notes.quiet_copy())
    model = checks.converged_fit(calibration.design)
    rescaling = rescale(calibration, model.coefficients, notes)
    fields = _fields(
        model, calibration.observed, calibration, options, notes, rescaling
    )
    return CalibratedGlmFit(
        **fields,
        _title="Generalized linear model, corrected for measurement error",
        _notes=tuple(notes),
        _calibration=calibration,
        _rescaling_facts=tuple(rescaling.facts()),
        _refit=refit,
    )


def _for_comparison(options: ErrorOptions, notes: Notes, design: Design) -> GlmFit:
    return ordinary(design, options.for_comparison(design), notes.quiet_copy())


def _fields(
    model: Glm,
    design: Design,
    corrected: Corrected | None,
    options: ErrorOptions,
    notes: Notes,
    rescaler: Rescaler | None = None,
) -> dict[str, Any]:
    checks.check_fit(model, design, options.se, notes)
    df = model.df_resid if design.family.has_scale else None
    return {
        **outcome_fields(model, corrected, design, options, notes, df, rescaler),
        "_family": model.problem.family,
        "_eta": model.eta,
        "_scale": model.scale,
    }
