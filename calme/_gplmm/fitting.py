"""The ways that `calme.gplmm` fits by likelihood: ordinary, or after a correction."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from calme._calibration.fitting import calibrate
from calme._calibration.rescaling import Rescaling, rescale
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.families.negative_binomial import NegativeBinomial
from calme._core.inference.stacking import Corrected
from calme._core.messages import Notes
from calme._core.results.coefficients import Coefficients
from calme._core.results.likelihood import Likelihood
from calme._distortion.spline.checks import check_restoration
from calme._distortion.spline.restoration import Restoration
from calme._gplmm import checks
from calme._gplmm.curves import GRID_POINTS, PenalisedCurve, equivalent_bandwidth
from calme._gplmm.inference import Covariances, covariances
from calme._gplmm.likelihood_results import PenalisedFit, RestoredPartiallyLinearFit
from calme._gplmm.model import FittedModel, LikelihoodOptions, fit_model
from calme._gplmm.random_slopes import check_left_out_slopes


def fit_design(
    design: Design, options: LikelihoodOptions, notes: Notes
) -> PenalisedFit:
    """A design without confounders, calibrated if it has me() terms."""
    if not design.mismeasured:
        model = _checked_model(design, options, notes)
        return PenalisedFit(**_fields(design, model, None, None, options, notes))
    refit = partial(_for_comparison, options, notes.quiet_copy())
    calibration = calibrate(design, notes, trajectories=True)
    model = _checked_model(calibration.design, options, notes)
    rescaling = rescale(
        calibration,
        model.fit.coefficients[: model.curves.first],
        notes,
        population=(design.offset + model.population_eta, model.subject_variances),
    )
    fields = _fields(design, model, calibration, rescaling, options, notes)
    return PenalisedFit(**fields, _calibration=calibration, _refit=refit)


def restored(
    restoration: Restoration, options: LikelihoodOptions, notes: Notes
) -> RestoredPartiallyLinearFit:
    refit = partial(_for_comparison, options, notes.quiet_copy())
    model = _checked_model(restoration.design, options, notes)
    fields = _fields(restoration.observed, model, restoration, None, options, notes)
    check_restoration(restoration, fields["_coefficients"], refit, notes)
    fields |= {
        "_title": f"Covariate-adjusted {fields['_title'].lower()}",
        "_notes": tuple(notes),
    }
    return RestoredPartiallyLinearFit(**fields, _restoration=restoration, _refit=refit)


def _checked_model(
    design: Design, options: LikelihoodOptions, notes: Notes
) -> FittedModel:
    model = fit_model(design, options, notes)
    check_left_out_slopes(model, options, notes)
    return model


def _for_comparison(
    options: LikelihoodOptions, notes: Notes, design: Design
) -> PenalisedFit:
    """The fit of a design as it stands, made quietly and without a bootstrap."""
    se = "sandwich" if options.se == "bootstrap" else options.se
    options, notes = replace(options, se=se), notes.quiet_copy()
    model = fit_model(design, options, notes)
    fit = PenalisedFit(**_fields(design, model, None, None, options, notes))
    return (
        replace(fit, _title=f"{fit._title}, uncalibrated")
        if design.mismeasured
        else fit
    )


def _by_ml(design: Design, options: LikelihoodOptions) -> Likelihood:
    return fit_model(
        design, replace(options, reml=False), Notes().quiet_copy()
    ).likelihood()


def _fields(
    design: Design,
    model: FittedModel,
    corrected: Corrected | None,
    rescaling: Rescaling | None,
    options: LikelihoodOptions,
    notes: Notes,
) -> dict[str, Any]:
    """What every likelihood fit holds. ``design`` is the observed one."""
    factor, first = rescaling.factor if rescaling else 1.0, model.curves.first
    errors = covariances(model, corrected, rescaling, options, notes)
    estimate, random = factor * model.fit.coefficients, model.random_effects(factor)
    if random.singular:
        checks.note_boundary(notes)
    names = design.fixed.names[design.fixed_columns]
    of_curves = tuple(f"curves[{k}]" for k in range(len(estimate) - first))
    alpha = model.fit.alpha if design.family.has_alpha else None
    if alpha is not None:
        design = replace(design, family=NegativeBinomial(design.family.link, alpha[0]))
    by_ml = partial(_by_ml, design, options) if options.reml else None
    return {
        "_title": f"Generalized {'partially ' if design.smooths else ''}linear mixed model",
        "_formula": str(design.formula),
        "_sample": design.sample,
        "_notes": tuple(notes),
        "_draws": errors.draws,
        "_design": design,
        "_coefficients": Coefficients(
            names,
            estimate[:first],
            errors.chosen[:first, :first],
            options.se,
            errors.df,
        ),
        "_everything": Coefficients(
            names + of_curves, estimate, errors.chosen, options.se, errors.df
        ),
        "_random": random,
        "_subject_effects": factor * model.fit.effects,
        "_curves": _curves(model, estimate, errors),
        "_columns": model.curves,
        "_subject_columns": model.subjects,
        "_deletions": errors.deletions[:first],
        "_eta": factor * model.eta,
        "_population_eta": factor * model.population_eta,
        "_rescaled": factor,
        "_maximum": replace(model.likelihood(), by_ml=by_ml),
        "_alpha": alpha,
        "_method": model.method,
    }


def _curves(
    model: FittedModel, estimate: Array, errors: Covariances
) -> tuple[PenalisedCurve, ...]:
    own, curves = model.curves, []
    kinds = np.array([errors.model, errors.chosen])
    parts = zip(own.terms, own.positions, own.readouts, model.edf, strict=True)
    for term, positions, readout, edf in parts:
        basis = term.basis
        curve = PenalisedCurve(
            name=term.name,
            smooth=term.smooth,
            grid=np.linspace(basis.low, basis.high, GRID_POINTS),
            bandwidth=equivalent_bandwidth(basis, edf),
            df=errors.df,
            basis=basis,
            coefficients=readout @ estimate,
            covariances=readout @ kinds @ readout.T,
            edf=edf,
            own=(positions >= 0)
            & (np.arange(len(positions)) >= (term.smooth.by is None)),
        )
        curves.append(curve)
    return tuple(curves)
