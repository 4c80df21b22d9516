"""The ways that `calme.glm` fits: ordinary, or after a correction."""

from functools import partial
from typing import Any

from calme._core.design.design import Design
from calme._core.inference.stacking import Corrected
from calme._core.messages import Notes
from calme._core.results.outcome import ErrorOptions, outcome_fields
from calme._distortion.spline.checks import check_restoration
from calme._distortion.spline.restoration import Restoration
from calme._glm import checks
from calme._glm.results import AdjustedGlmFit, GlmFit


def ordinary(design: Design, options: ErrorOptions, notes: Notes) -> GlmFit:
    fields = _fields(design, None, options, notes)
    return GlmFit(**fields, _title="Generalized linear model", _notes=tuple(notes))


def adjusted(
    restoration: Restoration, options: ErrorOptions, notes: Notes
) -> AdjustedGlmFit:
    refit = partial(_for_comparison, options, notes.quiet_copy())
    fields = _fields(restoration.observed, restoration, options, notes)
    check_restoration(restoration, fields["_coefficients"], refit, notes)
    return AdjustedGlmFit(
        **fields,
        _title="Covariate-adjusted generalized linear model",
        _notes=tuple(notes),
        _restoration=restoration,
        _refit=refit,
    )


def _for_comparison(options: ErrorOptions, notes: Notes, design: Design) -> GlmFit:
    return ordinary(design, options.for_comparison(design), notes.quiet_copy())


def _fields(
    design: Design, corrected: Corrected | None, options: ErrorOptions, notes: Notes
) -> dict[str, Any]:
    model = checks.converged_fit(corrected.design if corrected else design)
    checks.check_fit(model, design, options.se, notes)
    df = model.df_resid if design.family.has_scale else None
    return {
        **outcome_fields(model, corrected, design, options, notes, df),
        "_family": model.problem.family,
        "_eta": model.eta,
        "_scale": model.scale,
    }
