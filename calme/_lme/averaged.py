"""The fits by kernel curves: a mixed model in each bin, or one to the restored data."""

from collections.abc import Callable
from functools import partial

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.bootstrap import Draws, bootstrap, resample_subjects
from calme._core.inference.stacking import chained_replicates
from calme._core.inference.uncertainty import Uncertainty
from calme._core.messages import Notes
from calme._core.numerics.mixed import MixedProblem
from calme._distortion import checks as distortion_checks
from calme._distortion import direct
from calme._distortion.adjustment import Adjustment, unbinnable
from calme._distortion.binning import BinRule
from calme._distortion.curves import CurveSmoother, subject_means
from calme._distortion.design import Distortion
from calme._distortion.restored import check_curves
from calme._lme import checks
from calme._lme.bins import BinnedMixed
from calme._lme.estimators import AveragedMixed
from calme._lme.fitting import MixedOptions, common, uncorrected
from calme._lme.inference import BinScores
from calme._lme.results import AdjustedMixedFit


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
    problem = checks.checked_problem(design, notes, reml=options.reml)
    unadjusted = uncorrected(design, problem, options, notes)
    u = checks.subject_confounder(design, distortion)
    if u is None:
        raise unbinnable(distortion)
    data = distortion_checks.confounded(design, distortion, u, bins)
    rule = distortion_checks.bin_rule(data, distortion, bins, min_size)
    binned = BinnedMixed(data, problem, occasions)
    fits = binned.fit(rule)
    distortion_checks.check_bins(fits, rule, data, design, distortion, notes)
    checks.warn_of_averaging(distortion, u, notes)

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

    scores = BinScores.of(problem, fits)
    if options.se == "sandwich":
        errors = Uncertainty(covariance=scores.covariance(), df=len(data.groups) - 1)
    elif options.se == "bootstrap":
        by_row = occasions is not None
        draws = _resample(model.replicate, design, options, notes, by_row=by_row)
        errors = _from_draws(draws, design)
    else:
        notes.warn(
            "The wild bootstrap ignores the subject effects, so its standard errors are "
            "far too small. It is here to reproduce the paper; report se='bootstrap'."
        )
        draws = bootstrap(
            model.wild_replicates, options.resampling, notes, cost=10 * len(u)
        )
        errors = _from_draws(draws, design)
    return AdjustedMixedFit(
        **common(design, fits.average[0], errors, random, options, notes),
        _deletion_effects=scores.deletion_effects(),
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
        checks.checked_problem(design, notes, reml=options.reml),
        len(design.sample.groups),
    )
    unadjusted = uncorrected(design, problem, options, notes)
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
    estimate, errors = model.fit.coefficients[0], _from_draws(draws, design)
    return AdjustedMixedFit(
        **common(design, estimate, errors, random, options, notes),
        _deletion_effects=model.deletion_effects(),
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


def _from_draws(draws: Draws, design: Design) -> Uncertainty:
    return Uncertainty(
        covariance=draws.covariance(len(design.fixed.names)), draws=draws
    )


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
