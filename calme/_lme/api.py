"""`calme.lme`: the linear mixed model, for variables that are distorted or mismeasured."""

from typing import Literal

from calme._calibration.fitting import calibrate
from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.design.design import Design
from calme._core.design.survey import SurveyOptions
from calme._core.errors import CalmeError
from calme._core.formula.parse import parse_formula
from calme._core.inference.uncertainty import choose_se
from calme._distortion.checks import BinsOption
from calme._distortion.choice import choose_method, restore_if_chosen
from calme._distortion.design import check_means, find_distortion
from calme._distortion.spline.options import Names, spline_options
from calme._lme import averaged, checks, fitting
from calme._lme.corrected_results import CalibratedMixedFit, RestoredMixedFit
from calme._lme.options import MixedOptions
from calme._lme.results import AdjustedMixedFit, MixedFit

#: Each method's kinds of standard error; the first is its default.
_SE = {
    "bins": ["bootstrap", "sandwich", "wild"],
    "spline": ["bootstrap", "sandwich"],
    "direct": ["bootstrap"],
}


@entry.model
def lme(
    formula: str,
    data: Data,
    *,
    random: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    cluster: str | None = None,
    reml: bool = True,
    method: Literal["bins", "spline", "direct"] | None = None,
    undistorted: Names = None,
    given: Names = None,
    additive: Names = None,
    relative: bool | None = None,
    bins: BinsOption = None,
    min_bin: int | None = None,
    occasion: str | None = None,
    rescale: Literal["distortions", "coefficients"] | None = None,
    se: Literal["bootstrap", "sandwich", "wild", "model"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> MixedFit | AdjustedMixedFit | RestoredMixedFit | CalibratedMixedFit:
    """Fit a linear mixed model to variables that are distorted or mismeasured.

    Parameters
    ----------
    formula
        ``"y ~ x + age | bmi"``. The confounders after the bar distort the response and
        every numeric predictor. ``me(x, sd=0.3)`` or ``me(x1, x2)`` marks a predictor
        that is measured with error. With neither, this is the ordinary mixed model.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    random
        ``"~ x | id"``, or ``"~ x || id"`` for uncorrelated effects. It may stand in the
        formula instead, as ``y ~ x + (x | id) | bmi``.
    weights
        A column of weights that divide the residual variance.
    offset
        A column or expression whose coefficient is 1.
    cluster
        The column of groups of subjects, such as clinics, that the standard errors
        treat as the independent units.
    reml
        Fit by REML, or else by maximum likelihood.
    method
        ``"bins"`` averages fits within bins of the confounder. It is the default for one
        confounder that is constant within subjects, and plain variables with means away
        from zero. Otherwise the default is ``"spline"``, which divides the distortions
        out at each row's own values. ``"direct"`` does so with kernel curves.
    undistorted
        The variables that the confounders do not distort.
    given
        For the spline: covariates that drive both the confounder and the true
        predictors, such as age and sex. They belong in the formula too.
    additive
        For the spline: the variables that are shifted, not multiplied.
    relative
        For the spline: whether the distortion depends on the confounder over its value
        expected from ``given``.
    bins
        The number of equal-width starting bins (by default the square root of the
        number of subjects), or their edges.
    min_bin
        Bins merge until each has this many subjects (5), and rows enough for a fit.
    occasion
        The column of visits. With it, visits weigh equally in the bins' average, not rows.
    rescale
        How the bins' variance components lose their distortion: by the estimated
        ``"distortions"`` (the default), or by the ``"coefficients"``, as published.
    se
        With a confounder: the ``"bootstrap"`` of subjects (the default), the
        ``"sandwich"``, or the published ``"wild"`` bootstrap, whose SEs are far too
        small. With ``me()`` or only ``cluster``, the default is ``"sandwich"``. Otherwise
        it is ``"model"``: the usual SEs, with Satterthwaite's degrees of freedom.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    MixedFit
        With a confounder, an `AdjustedMixedFit`; with ``me()``, a `CalibratedMixedFit`.

    References
    ----------
    Nguyen, Şentürk and Carroll (2008), J Nonparametr Stat 20:459, for the bins.
    Satterthwaite (1946), Biometrics Bull 2:110, for the degrees of freedom.

    Examples
    --------
    >>> import calme
    >>> farms = calme.datasets.load("ricefarms")
    >>> fit = calme.lme("output ~ labor + urea + (1 | id) | size", farms, se="sandwich")
    >>> fit.params[["labor", "urea"]].round(1).to_dict()
    {'labor': 0.8, 'urea': 4.9}
    """
    parsed = parse_formula(formula, random)
    check_accepted("lme", parsed)
    for_bins = {
        "bins": bins,
        "min_bin": min_bin,
        "occasion": occasion,
        "rescale": rescale,
    }
    if parsed.confounder is None:
        situation = "without a confounder (y ~ x | confounder)"
        _options.refuse(situation, method=method, **for_bins)
    table, scope = entry.open_data(data)
    spline = spline_options(
        parsed,
        scope,
        undistorted=undistorted,
        given=given,
        additive=additive,
        relative=relative,
    )
    visit = None if occasion is None else scope.variable(occasion, "occasion=")
    design = build_design(
        parsed,
        table,
        scope,
        weights=weights,
        offset=offset,
        survey=SurveyOptions(cluster=cluster),
        extra=[visit] if visit else [],
        covariates=spline.given.variables,
        confounder_may_predict=True,
    )
    notes = scope.notes
    checks.note_binary_response(design, notes)

    def options(method: str | None = None) -> MixedOptions:
        kind = _choose_se(se, design, method)
        resamples = kind in ("bootstrap", "wild")
        resampling = entry.resampling(n_boot, seed, n_jobs, progress, used=resamples)
        return MixedOptions(_options.flag("reml", reml), kind, resampling)

    if design.mismeasured:
        return fitting.calibrated(calibrate(design, notes), options(), notes)
    if not design.confounders:
        return fitting.ordinary(design, options(), notes)
    choice = choose_method(
        design,
        scope,
        method=method,
        methods=_SE,
        undistorted=spline.undistorted,
        se=se,
        for_bins=for_bins,
        for_spline={"given": given, "additive": additive, "relative": relative or None},
    )
    chosen = options(choice.method)
    if restoration := restore_if_chosen(choice, design, spline, scope):
        return fitting.restored(restoration, choice, chosen, notes)
    distortion = find_distortion(design, spline.undistorted, scope)
    check_means(distortion, design.sample.groups, notes)
    if choice.method == "direct":
        return averaged.by_curves(design, distortion, chosen, notes)
    bin_options = averaged.BinOptions.read(design, bins, min_bin, visit, rescale)
    return averaged.by_bins(design, distortion, chosen, bin_options, notes)


def _choose_se(se: str | None, design: Design, method: str | None) -> str:
    if se is not None:
        _options.choice("se", se, ["bootstrap", "sandwich", "wild", "model"])
    if method is None and se == "wild":
        raise CalmeError("se='wild' does not apply without a confounder. Remove it.")
    if method is None:
        corrected, surveyed = bool(design.mismeasured), bool(design.survey)
        return choose_se(se, corrected=corrected, surveyed=surveyed)
    if se not in (None, *_SE[method]):
        situation = "with a confounder" if se == "model" else f"to method='{method}'"
        raise CalmeError(f"se='{se}' does not apply {situation}. Use se='bootstrap'.")
    return se or _SE[method][0]
