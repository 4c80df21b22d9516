"""The ways that `calme.cox` fits: ordinary, or after a correction."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from calme._calibration.calibration import Calibration
from calme._calibration.rescaling import rescale
from calme._core.design.design import Design
from calme._core.inference.stacking import Corrected
from calme._core.messages import Notes
from calme._core.outcomes.proportionality import proportionality_tests
from calme._core.results.outcome import ErrorOptions, outcome_fields
from calme._cox import checks
from calme._cox.baseline import Baselines, Strata
from calme._cox.results import AdjustedCoxFit, CalibratedCoxFit, CoxFit
from calme._distortion.spline.checks import check_restoration
from calme._distortion.spline.restoration import Restoration


@dataclass(frozen=True)
class CoxOptions:
    ties: str
    errors: ErrorOptions


def ordinary(design: Design, options: CoxOptions, notes: Notes) -> CoxFit:
    fields = _fields(design, None, options, notes)
    return CoxFit(
        **fields, _title="Cox proportional-hazards model", _notes=tuple(notes)
    )


def adjusted(
    restoration: Restoration, options: CoxOptions, notes: Notes
) -> AdjustedCoxFit:
    refit = partial(_for_comparison, options, notes.quiet_copy())
    fields = _fields(restoration.observed, restoration, options, notes)
    check_restoration(restoration, fields["_coefficients"], refit, notes)
    return AdjustedCoxFit(
        **fields,
        _title="Covariate-adjusted Cox model",
        _notes=tuple(notes),
        _restoration=restoration,
        _refit=refit,
    )


def calibrated(
    calibration: Calibration, options: CoxOptions, notes: Notes
) -> CalibratedCoxFit:
    refit = partial(_for_comparison, options, notes.quiet_copy())
    fields = _fields(calibration.observed, calibration, options, notes)
    # Hazards have no rescaling. This warns where they would need one.
    rescale(calibration, fields["_plain"], notes)
    return CalibratedCoxFit(
        **fields,
        _title="Cox model, corrected for measurement error",
        _notes=tuple(notes),
        _calibration=calibration,
        _refit=refit,
    )


def _for_comparison(options: CoxOptions, notes: Notes, design: Design) -> CoxFit:
    plain = replace(options, errors=options.errors.for_comparison(design))
    return ordinary(design, plain, notes.quiet_copy())


def _fields(
    design: Design, corrected: Corrected | None, options: CoxOptions, notes: Notes
) -> dict[str, Any]:
    fitted, strata = corrected.design if corrected else design, Strata.of(design)
    model = checks.converged_fit(fitted, strata, efron=options.ties == "efron")
    products = fitted.fixed.factors[fitted.fixed_columns]
    terms = [":".join(variable.label for variable in product) for product in products]
    tests = proportionality_tests(model, terms, fitted)
    checks.check_fit(model, fitted, tests, notes)
    return {
        **outcome_fields(model, corrected, design, options.errors, notes),
        "_ties": options.ties,
        "_baselines": Baselines.of(model, strata),
        "_proportionality": tests,
        "_martingale": model.residual / model.problem.weights,
        "_partial_loglik": model.objective,
    }
