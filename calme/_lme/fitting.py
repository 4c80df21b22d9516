"""Fit one mixed model: to the data as they are, or to a correction's columns."""

from dataclasses import replace
from functools import partial
from typing import Any

from calme._calibration.calibration import Calibration
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference import uncertainty
from calme._core.inference.stacking import Corrected, stacked_influence
from calme._core.inference.uncertainty import Uncertainty
from calme._core.messages import Notes
from calme._core.numerics.mixed.satterthwaite import Satterthwaite
from calme._core.results.coefficients import Coefficients
from calme._core.results.corrected import Refit
from calme._core.results.random_effects import RandomEffects
from calme._distortion.choice import MethodChoice
from calme._distortion.spline.checks import check_restoration
from calme._distortion.spline.restoration import Restoration
from calme._lme import checks
from calme._lme.corrected_results import CalibratedMixedFit, RestoredMixedFit
from calme._lme.options import MixedOptions
from calme._lme.results import MixedFit


def ordinary(design: Design, options: MixedOptions, notes: Notes) -> MixedFit:
    problem = checks.checked_problem(design, notes, reml=options.reml)
    model = checks.converged_fit(design, problem)
    random = checks.own_effects(design, model, notes)
    deletion_effects = model.deletion_effects()
    if options.se == "sandwich":
        errors = uncertainty.by_sandwich(
            stacked_influence(model.scores()), design, notes
        )
    elif options.se == "bootstrap":
        errors = uncertainty.by_bootstrap(
            model, None, design, options.resampling, notes
        )
    else:
        errors = Uncertainty(covariance=model.fit.covariance[0])
        checks.note_short_errors(design, errors.covariance, deletion_effects, notes)
    fields = common(design, model.fit.coefficients[0], errors, random, options, notes)
    if options.se == "model":
        fields["_coefficients"] = replace(
            fields["_coefficients"], contrast_df=Satterthwaite.of(problem, model.fit)
        )
    return MixedFit(
        **fields,
        _title="Linear mixed model",
        _formula=str(replace(design.formula, confounder=None)),
        _deletion_effects=deletion_effects,
        _model=model,
    )


def comparison(options: MixedOptions, notes: Notes) -> Refit:
    """What fits the models that stand beside a corrected one, with no warnings."""
    return partial(_for_comparison, options, notes.quiet_copy())


def _for_comparison(options: MixedOptions, notes: Notes, design: Design) -> MixedFit:
    se = "sandwich" if design.survey else "model"
    return ordinary(design, replace(options, se=se), notes.quiet_copy())


def restored(
    restoration: Restoration, choice: MethodChoice, options: MixedOptions, notes: Notes
) -> RestoredMixedFit:
    fields = _corrected_fields(restoration.observed, restoration, options, notes)
    check_restoration(restoration, fields["_coefficients"], fields["_refit"], notes)
    fields["_notes"] = tuple(notes)
    return RestoredMixedFit(
        **fields,
        _title="Covariate-adjusted linear mixed model",
        _restoration=restoration,
        _choice=choice,
    )


def calibrated(
    calibration: Calibration, options: MixedOptions, notes: Notes
) -> CalibratedMixedFit:
    notes.add(
        "The variance components include what the readings leave unknown of the true "
        "values, so they exceed those of a model of the true values."
    )
    return CalibratedMixedFit(
        **_corrected_fields(calibration.observed, calibration, options, notes),
        _title="Linear mixed model with measurement error",
        _calibration=calibration,
    )


def _corrected_fields(
    observed: Design, corrected: Corrected, options: MixedOptions, notes: Notes
) -> dict[str, Any]:
    refit, design = comparison(options, notes), corrected.design
    problem = checks.checked_problem(design, notes, reml=options.reml)
    model = checks.converged_fit(design, problem)
    random = checks.own_effects(design, model, notes)
    moves = uncertainty.influences(model, corrected, design)
    if options.se == "sandwich":
        errors = uncertainty.by_sandwich(moves, design, notes)
    else:
        errors = uncertainty.by_bootstrap(
            model, corrected, design, options.resampling, notes
        )
    return {
        **common(observed, model.fit.coefficients[0], errors, random, options, notes),
        "_formula": str(observed.formula),
        "_deletion_effects": design.sample.groups.sums(moves.T).T,
        "_mixed_options": options,
        "_refit": refit,
    }


def common(
    design: Design,
    estimate: Array,
    errors: Uncertainty,
    random: RandomEffects,
    options: MixedOptions,
    notes: Notes,
) -> dict[str, Any]:
    """The fields of every mixed fit."""
    checks.check_enough_subjects(design, options.se, notes)
    return {
        "_sample": design.sample,
        "_design": design,
        "_coefficients": Coefficients(
            design.fixed.names, estimate, errors.covariance, options.se, errors.df
        ),
        "_random": random,
        "_draws": errors.draws,
        "_notes": tuple(notes),
    }
