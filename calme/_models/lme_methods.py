"""The three ways that `calme.lme` fits: ordinary, by bins, and direct."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calme._arrays import Array
from calme._design.distortion import Distortion
from calme._design.model import Design
from calme._errors import CalmeError, ConvergenceError, DataError
from calme._estimators import direct
from calme._estimators.binned_mixed import BinnedMixed
from calme._estimators.curves import CurveSmoother, subject_means
from calme._estimators.mixed_models import AveragedMixed, DirectMixed, OrdinaryMixed
from calme._inference import sandwich
from calme._inference.bootstrap import Draws, Resampling, bootstrap, resample_subjects
from calme._messages import Notes, listing
from calme._models import confounding
from calme._numerics.binning import BinRule
from calme._numerics.mixed import MixedProblem
from calme._results.adjustment import Adjustment, curve_warnings, unbinnable
from calme._results.coefficients import Coefficients
from calme._results.mixed import AdjustedMixedFit, MixedFit
from calme._results.random_effects import RandomEffects

_SE_LABELS = {
    "model": "model-based SEs",
    "sandwich": "sandwich SEs",
    "bootstrap": "bootstrap SEs",
    "wild": "wild bootstrap SEs",
}
_BOUNDARY = (
    "The covariance of the subject effects is singular: a variance is 0, or a "
    "correlation is 1 or -1. That is a valid fit, but a simpler random part may do."
)


@dataclass(frozen=True)
class Options:
    reml: bool
    se: str
    resampling: Resampling

    @property
    def criterion(self) -> str:
        return "REML" if self.reml else "ML"


def ordinary(design: Design, options: Options, notes: Notes) -> MixedFit:
    return _ordinary_fit(design, _problem(design, options), options, notes)


def by_bins(
    design: Design,
    distortion: Distortion,
    options: Options,
    notes: Notes,
    *,
    bins: confounding.BinsOption,
    min_size: int,
    occasions: Array | None,
    rescale: str,
) -> AdjustedMixedFit:
    problem = _problem(design, options)
    unadjusted = _unadjusted(design, problem, options, notes)
    u = _subject_confounder(design, distortion)
    if u is None:
        raise unbinnable(distortion)
    _note_averaging(distortion, u, notes)
    data = confounding.confounded(design, distortion, u, bins)
    rule = confounding.bin_rule(data, distortion, bins, min_size)
    binned = BinnedMixed(data, problem, occasions)
    fits = binned.fit(rule)
    confounding.check_bins(fits, rule, data, design, distortion, notes)

    smoother = CurveSmoother.of(subject_means(data), len(data.groups))
    sources = _sources(design, distortion) if rescale == "coefficients" else None
    resampled_rule = confounding.resampling_rule(rule, distortion)
    model = AveragedMixed(binned, resampled_rule, fits, smoother, sources)
    if sources is None:
        for text in curve_warnings(model.curves, u, design, distortion):
            notes.warn(text)
    random = _rescaled_effects(design, model, notes)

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
    covariance = sandwich.binned_mixed_sandwich(fits)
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
    options: Options,
    notes: Notes,
    min_size: int,
) -> AdjustedMixedFit:
    problem, subjects = _problem(design, options), len(design.sample.groups)
    unadjusted = _unadjusted(design, problem, options, notes)
    smoother = CurveSmoother.of(
        confounding.confounded(design, distortion, distortion.u), subjects
    )
    restoration = confounding.restore_directly(smoother, design, distortion, notes)
    restored, _ = direct.stack_mixed(
        smoother,
        restoration,
        np.ones((1, subjects)),
        diagonal=problem.diagonal,
        reml=options.reml,
    )
    model = _converged(design, restored)
    random = _own_effects(design, model, notes)
    draws = _resample(
        DirectMixed(smoother, model).replicate, design, options, notes, by_row=True
    )

    binned, rule = None, BinRule(1, min_size)
    u = _subject_confounder(design, distortion)
    if u is not None:
        binned = BinnedMixed(
            confounding.confounded(design, distortion, u), problem, None
        )
        rule = confounding.bin_rule(binned.data, distortion, None, min_size)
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


def _problem(design: Design, options: Options) -> MixedProblem:
    assert design.random is not None
    assert design.formula.random is not None
    problem = MixedProblem.of(
        design.fixed.values,
        design.random.values,
        design.y,
        design.sample.groups,
        diagonal=design.formula.random.diagonal,
        reml=options.reml,
    )
    if not problem.spare_rows.any():
        raise DataError(
            f"No subject in '{design.group}' has more rows than its effects "
            f"{listing(design.random.names)}, so these cannot be told from the "
            "residual. Use a simpler random part, such as '~ 1 | id'."
        )
    return problem


def _converged(design: Design, problem: MixedProblem) -> OrdinaryMixed:
    model = OrdinaryMixed.of(problem)
    if not model.fit.converged[0] or model.fit.scale[0] < 1e-20 * design.y.var():
        raise ConvergenceError(
            f"The mixed model for '{design.response.label}' did not converge. Check "
            "that the response varies within subjects by more than the predictors "
            "explain, or use a simpler random part."
        )
    return model


def _ordinary_fit(
    design: Design, problem: MixedProblem, options: Options, notes: Notes
) -> MixedFit:
    model = _converged(design, problem)
    fit, random = model.fit, _own_effects(design, model, notes)
    covariance, draws = fit.covariance[0], None
    if options.se == "sandwich":
        covariance = sandwich.mixed_sandwich(problem, fit)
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
    design: Design, problem: MixedProblem, options: Options, notes: Notes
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
    options: Options,
    notes: Notes,
) -> dict[str, Any]:
    """The fields of every mixed fit. A bootstrap overrides ``covariance``."""
    covariance = draws.covariance(len(estimate)) if draws else covariance
    label = _SE_LABELS[options.se]
    return {
        "_sample": design.sample,
        "_design": design,
        "_coefficients": Coefficients(design.fixed.names, estimate, covariance, label),
        "_random": random,
        "_draws": draws,
        "_notes": tuple(notes),
    }


def _resample(
    replicate: Callable[[Array], Array],
    design: Design,
    options: Options,
    notes: Notes,
    *,
    by_row: bool,
) -> Draws:
    subjects = len(design.sample.groups)
    columns = sum(len(matrix.names) for matrix in design.matrices)
    cost = columns * (design.sample.rows if by_row else subjects)
    return resample_subjects(replicate, subjects, options.resampling, notes, cost=cost)


def _own_effects(design: Design, model: OrdinaryMixed, notes: Notes) -> RandomEffects:
    fit, singular = model.fit, bool(model.fit.singular[0])
    if singular:
        notes.add(_BOUNDARY)
    return RandomEffects(
        design.matrices[1].names,
        fit.cov_re[0],
        float(fit.scale[0]),
        model.effects(),
        singular,
        model.problem.diagonal,
    )


def _rescaled_effects(
    design: Design, model: AveragedMixed, notes: Notes
) -> RandomEffects:
    variances, in_bins = model.variances, model.fit.estimates.singular
    cov = variances.cov_re[0]
    if in_bins.any():
        notes.add(
            f"In {in_bins.sum()} of {len(in_bins)} bins the subject effects' covariance "
            "is at the boundary, as is usual in small bins."
        )
    if variances.projected[0]:
        notes.add(
            "The rescaled covariance of the subject effects was not positive definite. "
            "Its variances are kept, and its correlations moved to the boundary."
        )
    sd = np.sqrt(np.diag(cov))
    singular = not sd.all() or np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < 1e-8
    return RandomEffects(
        design.matrices[1].names,
        cov,
        float(variances.scale[0]),
        model.effects(),
        bool(singular),
        model.binned.mixed.diagonal,
    )


def _subject_confounder(design: Design, distortion: Distortion) -> Array | None:
    """(rows,) each subject's mean confounder, if those means can be binned."""
    groups = design.sample.groups
    means = groups.means(distortion.u)
    if distortion.categorical and groups.varies(distortion.u).any():
        return None
    return means[groups.codes] if np.ptp(means) > 1e-9 * np.ptp(distortion.u) else None


def _note_averaging(distortion: Distortion, means: Array, notes: Notes) -> None:
    within = np.var(distortion.u - means) / np.var(distortion.u)
    if within:
        notes.add(
            f"'{distortion.confounder.label}' changes between visits ({within:.1%} of "
            "its variance), and each subject's mean is used, so those changes are not "
            "adjusted for. method='direct' uses each row's own value."
        )


def _sources(design: Design, distortion: Distortion) -> Array:
    """For each random column, the fixed column that is distorted in the same way."""
    fixed, random = design.matrices
    sources = []
    for name, holds in zip(random.names, distortion.in_random, strict=True):
        source = name if holds.any() else "Intercept"
        if source not in fixed.names or holds.sum() > 1 or not fixed.terms.intercept:
            raise CalmeError(
                f"rescale='coefficients' cannot rescale the random effect '{name}': it "
                "needs a fixed intercept, and each distorted random column to be a "
                "fixed column with one distorted variable. Use rescale='distortions'."
            )
        sources.append(fixed.names.index(source))
    return np.array(sources)
