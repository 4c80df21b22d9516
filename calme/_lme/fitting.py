"""Fit one mixed model: to the data as they are, or to a correction's columns."""

from dataclasses import dataclass, replace
from typing import Any

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference import uncertainty
from calme._core.inference.bootstrap import Resampling
from calme._core.inference.stacking import stacked_influence
from calme._core.inference.uncertainty import Uncertainty
from calme._core.messages import Notes
from calme._core.numerics.mixed import MixedProblem
from calme._core.numerics.mixed.satterthwaite import Satterthwaite
from calme._core.results.coefficients import Coefficients
from calme._core.results.random_effects import RandomEffects
from calme._lme import checks
from calme._lme.results import MixedFit


@dataclass(frozen=True)
class MixedOptions:
    reml: bool
    se: str
    resampling: Resampling

    @property
    def criterion(self) -> str:
        return "REML" if self.reml else "ML"


def ordinary(design: Design, options: MixedOptions, notes: Notes) -> MixedFit:
    problem = checks.checked_problem(design, notes, reml=options.reml)
    return _ordinary_fit(design, problem, options, notes)


def uncorrected(
    design: Design, problem: MixedProblem, options: MixedOptions, notes: Notes
) -> MixedFit:
    """The fit that stands beside a corrected one. It raises no warnings of its own."""
    se = "sandwich" if design.survey else "model"
    return _ordinary_fit(design, problem, replace(options, se=se), notes.quiet_copy())


def _ordinary_fit(
    design: Design, problem: MixedProblem, options: MixedOptions, notes: Notes
) -> MixedFit:
    model = checks.converged_fit(design, problem)
    random = checks.own_effects(design, model, notes)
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
    fields = common(design, model.fit.coefficients[0], errors, random, options, notes)
    if options.se == "model":
        fields["_coefficients"] = replace(
            fields["_coefficients"], contrast_df=Satterthwaite.of(problem, model.fit)
        )
    return MixedFit(
        **fields,
        _title="Linear mixed model",
        _formula=str(replace(design.formula, confounder=None)),
        _model=model,
    )


def common(
    design: Design,
    estimate: Array,
    errors: Uncertainty,
    random: RandomEffects,
    options: MixedOptions,
    notes: Notes,
) -> dict[str, Any]:
    """The fields of every mixed fit."""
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
