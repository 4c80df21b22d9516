"""The fits of the papers' kind: a mixed model in each bin, or one after kernel curves."""

from dataclasses import dataclass, replace

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.survey import cell_codes
from calme._core.formula.expressions import Expression
from calme._core.inference.bootstrap import bootstrap, resample_subjects
from calme._core.inference.uncertainty import Uncertainty, by_bootstrap
from calme._core.messages import Notes
from calme._core.numerics.mixed import MixedProblem
from calme._distortion import checks as distortion_checks
from calme._distortion import direct
from calme._distortion.adjustment import Adjustment, unbinnable
from calme._distortion.bin_widths import warn_of_widths
from calme._distortion.curves import CurveSmoother, subject_means
from calme._distortion.design import Distortion
from calme._distortion.restored import check_curves
from calme._lme import bin_checks, checks
from calme._lme.bins import MIN_BIN, BinnedMixed, default_bins, subject_confounder
from calme._lme.estimators import AveragedMixed
from calme._lme.fitting import common, comparison
from calme._lme.inference import BinScores
from calme._lme.options import MixedOptions
from calme._lme.results import AdjustedMixedFit

_TITLE = "Covariate-adjusted linear mixed model"
#: Much of the solver's cost is per batch, so a small study's replicates go in one.
_PER_CHUNK = 400


@dataclass(frozen=True, eq=False, kw_only=True)
class BinOptions:
    bins: distortion_checks.BinsOption
    min_size: int
    occasions: Array | None  #: (rows,) codes 0, 1, …
    rescale: str

    @classmethod
    def read(
        cls,
        design: Design,
        bins: distortion_checks.BinsOption,
        min_bin: int | None,
        occasion: Expression | None,
        rescale: str | None,
    ) -> "BinOptions":
        occasions = cell_codes([occasion], design.frame) if occasion else None
        least = MIN_BIN if min_bin is None else _options.whole("min_bin", min_bin, 1)
        rescale = _options.choice(
            "rescale", rescale or "distortions", ["distortions", "coefficients"]
        )
        return cls(bins=bins, min_size=least, occasions=occasions, rescale=rescale)


def by_bins(
    design: Design,
    distortion: Distortion,
    options: MixedOptions,
    bin_options: BinOptions,
    notes: Notes,
) -> AdjustedMixedFit:
    problem = checks.checked_problem(design, notes, reml=options.reml)
    refit = comparison(options, notes)
    u = subject_confounder(design, distortion)
    if u is None:
        raise unbinnable(distortion)
    data = distortion_checks.confounded(design, distortion, u, bin_options.bins)
    rule = distortion_checks.bin_rule(
        data, distortion, bin_options.bins, bin_options.min_size
    )
    binned = BinnedMixed(data, problem, bin_options.occasions)
    fits = binned.fit(rule)
    distortion_checks.check_bins(fits, rule, data, design, distortion, notes)
    bin_checks.warn_of_averaging(distortion, u, notes)

    smoother = CurveSmoother.of(subject_means(data), len(data.groups))
    published = bin_options.rescale == "coefficients"
    sources = bin_checks.rescaling_sources(design, distortion) if published else None
    resampled_rule = distortion_checks.resampling_rule(rule, distortion)
    model = AveragedMixed(binned, resampled_rule, fits, smoother, sources)
    if published:
        bin_checks.check_paper_rescaling(design, model, notes)
    else:
        check_curves(model.curves, u, design, distortion, notes.warn)
        bin_checks.check_variances(design, model, notes)
    random = bin_checks.rescaled_effects(design, model, notes)
    scores = BinScores.of(problem, fits)
    sandwich = scores.covariance()
    bias, noiseless = model.width_bias()
    warn_of_widths(bias, scores.errors_for(noiseless), sandwich, design, notes)
    errors = _bin_errors(model, sandwich, options, notes)
    return AdjustedMixedFit(
        **common(design, fits.average[0], errors, random, options, notes),
        _deletion_effects=scores.deletion_effects(),
        _title=_TITLE,
        _formula=str(design.formula),
        _refit=refit,
        _resampled="residuals" if options.se == "wild" else "subjects",
        _adjustment=Adjustment(
            method="bins",
            description=f"{options.criterion} within bins, averaged; variances "
            f"rescaled by the {bin_options.rescale}",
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


def _bin_errors(
    model: AveragedMixed, sandwich: Array, options: MixedOptions, notes: Notes
) -> Uncertainty:
    data, resampling = model.binned.data, options.resampling
    (rows, p), subjects = data.x.shape, len(data.groups)
    if options.se == "sandwich":
        return Uncertainty(covariance=sandwich, df=subjects - 1)
    if options.se == "wild":
        notes.warn(
            "The wild bootstrap ignores the subject effects, so its standard errors are "
            "far too small. It is here to reproduce the paper; report se='bootstrap'."
        )
        draws = bootstrap(model.wild_replicates, resampling, notes, cost=10 * rows)
    else:
        units = subjects if model.binned.occasions is None else rows
        draws = resample_subjects(
            model.replicate,
            subjects,
            resampling,
            notes,
            cost=(p + data.z.shape[1]) * units,
            most_per_chunk=_PER_CHUNK,
        )
    return Uncertainty(covariance=draws.covariance(p), draws=draws)


def by_curves(
    design: Design, distortion: Distortion, options: MixedOptions, notes: Notes
) -> AdjustedMixedFit:
    problem = checks.checked_problem(design, notes, reml=options.reml)
    refit, groups = comparison(options, notes), design.sample.groups
    adjustment = default_bins(design, distortion, problem, options.resampling)
    smoother = adjustment.smoother
    restoration = distortion_checks.restore_directly(
        smoother, design, distortion, notes
    )
    correction = direct.DirectCorrection(smoother)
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
    errors = by_bootstrap(model, correction, design, options.resampling, notes)
    return AdjustedMixedFit(
        **common(design, model.fit.coefficients[0], errors, random, options, notes),
        _deletion_effects=model.deletion_effects(),
        _title=_TITLE,
        _formula=str(design.formula),
        _refit=refit,
        _resampled="subjects",
        _adjustment=replace(
            adjustment,
            description=f"direct: {options.criterion} with the distortions divided "
            f"out{smoother.describe()}",
            curves=restoration.curves,
        ),
    )
