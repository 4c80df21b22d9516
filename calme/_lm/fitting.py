"""The ways that `calme.lm` fits: ordinary, or after a correction."""

from dataclasses import replace
from functools import partial
from typing import Any

from calme._calibration.calibration import Calibration
from calme._core.design.design import Design
from calme._core.inference.bootstrap import Draws, resample_subjects
from calme._core.inference.stacking import Corrected
from calme._core.messages import Notes
from calme._core.outcomes.least_squares import LeastSquares
from calme._core.results.coefficients import Coefficients
from calme._core.results.corrected import Refit
from calme._core.results.outcome import ErrorOptions, outcome_fields
from calme._distortion.choice import MethodChoice
from calme._distortion.design import Distortion, check_means
from calme._distortion.spline.checks import check_restoration
from calme._distortion.spline.restoration import Restoration
from calme._lm import checks
from calme._lm.methods import METHODS, Estimate, LinearSetting, MethodOptions
from calme._lm.results import (
    AdjustedLinearFit,
    CalibratedLinearFit,
    LinearFit,
    RestoredLinearFit,
)

_ADJUSTED = "Covariate-adjusted regression"
#: What the summary calls the SEs of least squares' own formula.
_USUAL = "usual"


def ordinary(design: Design, options: ErrorOptions, notes: Notes) -> LinearFit:
    model = LeastSquares.of_design(design)
    fields = _fields(model, design, None, options, notes)
    coefficients = fields["_coefficients"]
    if options.se == "model":
        coefficients = replace(coefficients, se=_USUAL)
    elif options.se == "sandwich" and not design.survey:
        coefficients = replace(coefficients, covariance=model.sandwich(), df=None)
    fields["_coefficients"] = coefficients
    return LinearFit(**fields, _title="Linear regression", _notes=tuple(notes))


def calibrated(
    calibration: Calibration, options: ErrorOptions, notes: Notes
) -> CalibratedLinearFit:
    refit = _refit(options, notes)
    model = LeastSquares.of_design(calibration.design)
    return CalibratedLinearFit(
        **_fields(model, calibration.observed, calibration, options, notes),
        _title="Linear regression, corrected for measurement error",
        _notes=tuple(notes),
        _calibration=calibration,
        _refit=refit,
    )


def restored(
    restoration: Restoration, choice: MethodChoice, options: ErrorOptions, notes: Notes
) -> RestoredLinearFit:
    refit = _refit(options, notes)
    model = LeastSquares.of_design(restoration.design)
    fields = _fields(model, restoration.observed, restoration, options, notes)
    check_restoration(restoration, fields["_coefficients"], refit, notes)
    return RestoredLinearFit(
        **fields,
        _title=_ADJUSTED,
        _notes=tuple(notes),
        _restoration=restoration,
        _refit=refit,
        _choice=choice,
        _resampling=options.resampling,
    )


def adjusted(
    design: Design,
    distortion: Distortion,
    method: MethodOptions,
    options: ErrorOptions,
    notes: Notes,
) -> AdjustedLinearFit:
    """By one of the `METHODS`."""
    refit = _refit(options, notes)
    if method.method != "division":
        check_means(distortion, design.sample.groups, notes)
    setting = LinearSetting.of(design, distortion, method, notes)
    checks.check_residuals(LeastSquares(setting.binned.problem), design, notes)
    estimate = METHODS[method.method](setting)
    coefficients, draws = _infer(estimate, design, options, notes)
    return AdjustedLinearFit(
        _title=_ADJUSTED,
        _formula=str(design.formula),
        _sample=design.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=coefficients,
        _design=design,
        _refit=refit,
        _moves=estimate.moves,
        _coefficient_function=estimate.function,
        _adjustment=setting.adjustment(options.resampling, estimate),
    )


def _refit(options: ErrorOptions, notes: Notes) -> Refit:
    return partial(_for_comparison, options, notes.quiet_copy())


def _for_comparison(options: ErrorOptions, notes: Notes, design: Design) -> LinearFit:
    return ordinary(design, options.for_comparison(design), notes.quiet_copy())


def _fields(
    model: LeastSquares,
    design: Design,
    corrected: Corrected | None,
    options: ErrorOptions,
    notes: Notes,
) -> dict[str, Any]:
    checks.check_residuals(model, design, notes)
    fields = outcome_fields(model, corrected, design, options, notes, model.df)
    return {**fields, "_scale": model.scale}


def _infer(
    estimate: Estimate, design: Design, options: ErrorOptions, notes: Notes
) -> tuple[Coefficients, Draws | None]:
    names, rows, se = design.fixed.names, design.sample.rows, options.se
    draws, df = None, estimate.df if se == "model" else None
    if se == "bootstrap":
        draws = resample_subjects(
            estimate.replicate, rows, options.resampling, notes, cost=rows * len(names)
        )
    covariance = draws.covariance(len(names)) if draws else estimate.covariances[se]()
    if se == "model":
        se = _USUAL if df else "asymptotic"
    return Coefficients(names, estimate.coefficients, covariance, se, df), draws
