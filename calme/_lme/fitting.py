"""The three ways that `calme.lme` fits: ordinary, by bins, and direct."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.bootstrap import (
    Draws,
    Resampling,
    bootstrap,
    resample_subjects,
)
from calme._core.inference.stacking import chained_replicates
from calme._core.messages import Notes
from calme._core.numerics.mixed import MixedProblem
from calme._core.results.coefficients import Coefficients
from calme._core.results.random_effects import RandomEffects
from calme._distortion import checks as distortion_checks
from calme._distortion import direct
from calme._distortion.adjustment import Adjustment, unbinnable
from calme._distortion.binning import BinRule
from calme._distortion.curves import CurveSmoother, subject_means
from calme._distortion.design import Distortion
from calme._distortion.restored import check_curves
from calme._lme import checks, inference
from calme._lme.bins import BinnedMixed
from calme._lme.estimators import AveragedMixed
from calme._lme.results import AdjustedMixedFit, MixedFit


@dataclass(frozen=True)
class MixedOptions:
    reml: bool
    se: str
    resampling: Resampling

    @property
    def criterion(self) -> str:
        return "REML" if self.reml else "ML"


def ordinary(design: Design, options: MixedOptions, notes: Notes) -> MixedFit:
    return _ordinary_fit(
        design, checks.checked_problem(design, reml=options.reml), options, notes
    )


def by_bins(
    design: Design,
    distortion: Distortion,
    options: MixedOptions,
    notes: Notes,
    *,
    bins: distortion_checks.BinsOption,
    min_size: int,
    occasions: Array | None,
    rescale: str,
) -> AdjustedMixedFit:
    problem = checks.checked_problem(design, reml=options.reml)
    unadjusted = _unadjusted(design, problem, options, notes)
    u = checks.subject_confounder(design, distortion)
    if u is None:
        raise unbinnable(distortion)
    checks.note_averaging(distortion, u, notes)
    data = distortion_checks.confounded(design, distortion, u, bins)
    rule = distortion_checks.bin_rule(data, distortion, bins, min_size)
    binned = BinnedMixed(data, problem, occasions)
    fits = binned.fit(rule)
    distortion_checks.check_bins(fits, rule, data, design, distortion, notes)

    smoother = CurveSmoother.of(subject_means(data), len(data.groups))
    sources = (
        checks.rescaling_sources(design, distortion)
        if rescale == "coefficients"
        else None
    )
    resampled_rule = distortion_checks.resampling_rule(rule, distortion)
    model = AveragedMixed(binned, resampled_rule, fits, smoother, sources)
    if sources is None:
        check_curves(model.curves, u, design, distortion, notes.warn)
    else:
        checks.check_paper_rescaling(design, model, notes)
    random = checks.rescaled_effects(design, model, notes)

    draws = None
    if options.se == "bootstrap":
        draws = _resample(
            model.replicate, design, options, notes, by_row=occasions is not None
        )
    elif options.se == "wild":
        notes.warn(
            "The wild bootstrap ignores the subject effects, so its standard errors are "
            "far too small. It is here to reproduce the paper; report se='bootstrap'."
        )
        draws = bootstrap(
            model.wild_replicates, options.resampling, notes, cost=10 * len(u)
        )
    covariance = inference.binned_mixed_sandwich(fits)
    return AdjustedMixedFit(
        **_common(design, fits.average[0], covariance, random, draws, options, notes),
        _title="Covariate-adjusted linear mixed model",
        _formula=str(design.formula),
        _unadjusted=unadjusted,
        _resampled="residuals" if options.se == "wild" else "subjects",
        _adjustment=Adjustment(
            method="bins",
            description=f"{options.criterion} within bins, averaged; variances "
            f"rescaled by the {rescale}",
            distortion=distortion,
            u=u,
            binned=binned,
            rule=rule,
            smoother=smoother,
            resampling=options.resampling,
            fits=fits,
            curves=model.curves,
        ),
    )


def by_curves(
    design: Design,
    distortion: Distortion,
    options: MixedOptions,
    notes: Notes,
    min_size: int,
) -> AdjustedMixedFit:
    problem, subjects = (
        checks.checked_problem(design, reml=options.reml),
        len(design.sample.groups),
    )
    unadjusted = _unadjusted(design, problem, options, notes)
    smoother = CurveSmoother.of(
        distortion_checks.confounded(design, distortion, distortion.u), subjects
    )
    restoration = distortion_checks.restore_directly(
        smoother, design, distortion, notes
    )
    correction, groups = direct.DirectCorrection(smoother), design.sample.groups
    own = correction.columns(restoration)
    restored = MixedProblem.of(
        own.x[0].T,
        own.z[0].T,
        own.y[0],
        groups,
        diagonal=problem.diagonal,
        reml=options.reml,
    )
    model = checks.converged_fit(design, restored)
    random = checks.own_effects(design, model, notes)
    draws = _resample(
        partial(chained_replicates, correction, model, groups),
        design,
        options,
        notes,
        by_row=True,
    )

    binned, rule = None, BinRule(1, min_size)
    u = checks.subject_confounder(design, distortion)
    if u is not None:
        binned = BinnedMixed(
            distortion_checks.confounded(design, distortion, u), problem, None
        )
        rule = distortion_checks.bin_rule(binned.data, distortion, None, min_size)
    fit = model.fit
    return AdjustedMixedFit(
        **_common(
            design,
            fit.coefficients[0],
            fit.covariance[0],
            random,
            draws,
            options,
            notes,
        ),
        _title="Covariate-adjusted linear mixed model",
        _formula=str(design.formula),
        _unadjusted=unadjusted,
        _resampled="subjects",
        _adjustment=Adjustment(
            method="direct",
            description=f"direct: {options.criterion} with the distortions divided "
            f"out{smoother.describe()}",
            distortion=distortion,
            u=distortion.u,
            binned=binned,
            rule=rule,
            smoother=smoother,
            resampling=options.resampling,
            curves=restoration.curves,
        ),
    )


def _ordinary_fit(
    design: Design, problem: MixedProblem, options: MixedOptions, notes: Notes
) -> MixedFit:
    model = checks.converged_fit(design, problem)
    fit, random = model.fit, checks.own_effects(design, model, notes)
    covariance, draws = fit.covariance[0], None
    if options.se == "sandwich":
        covariance = model.sandwich()
    elif options.se == "bootstrap":
        draws = _resample(model.replicate, design, options, notes, by_row=True)
    return MixedFit(
        **_common(
            design, fit.coefficients[0], covariance, random, draws, options, notes
        ),
        _title="Linear mixed model",
        _formula=str(replace(design.formula, confounder=None)),
        _llf=float(fit.loglik[0]),
        _reml=options.reml,
    )


def _unadjusted(
    design: Design, problem: MixedProblem, options: MixedOptions, notes: Notes
) -> MixedFit:
    return _ordinary_fit(
        design, problem, replace(options, se="model"), notes.quiet_copy()
    )


def _common(
    design: Design,
    estimate: Array,
    covariance: Array,
    random: RandomEffects,
    draws: Draws | None,
    options: MixedOptions,
    notes: Notes,
) -> dict[str, Any]:
    """The fields of every mixed fit. A bootstrap overrides ``covariance``."""
    covariance = draws.covariance(len(estimate)) if draws else covariance
    return {
        "_sample": design.sample,
        "_design": design,
        "_coefficients": Coefficients(
            design.fixed.names, estimate, covariance, options.se
        ),
        "_random": random,
        "_draws": draws,
        "_notes": tuple(notes),
    }


def _resample(
    replicate: Callable[[Array], Array],
    design: Design,
    options: MixedOptions,
    notes: Notes,
    *,
    by_row: bool,
) -> Draws:
    subjects = len(design.sample.groups)
    columns = sum(len(matrix.names) for matrix in design.matrices)
    cost = columns * (design.sample.rows if by_row else subjects)
    return resample_subjects(replicate, subjects, options.resampling, notes, cost=cost)
