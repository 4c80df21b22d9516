"""`calme.lme`: the covariate-adjusted linear mixed model."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.design.variables import learn
from calme._core.errors import CalmeError
from calme._core.formula.parse import parse_formula
from calme._distortion import checks as distortion_checks
from calme._distortion.design import check_means, find_distortion
from calme._lme import averaged, fitting
from calme._lme.results import AdjustedMixedFit, MixedFit

_MIN_BIN = 5


@entry.model
def lme(
    formula: str,
    data: Data,
    *,
    random: str | None = None,
    undistorted: str | Iterable[str] | None = None,
    method: Literal["bins", "direct"] | None = None,
    bins: distortion_checks.BinsOption = None,
    min_bin: int | None = None,
    occasion: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    reml: bool = True,
    rescale: Literal["distortions", "coefficients"] | None = None,
    se: Literal["bootstrap", "sandwich", "wild", "model"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> MixedFit | AdjustedMixedFit:
    """Fit a linear mixed model, adjusting for a confounder that distorts the data.

    Parameters
    ----------
    formula
        ``"y ~ x + age | bmi"``. The confounder after the bar distorts the response and
        every numeric predictor. Without one, this is the ordinary mixed model.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    random
        ``"~ x | id"``, or ``"~ x || id"`` for uncorrelated effects. It may stand in the
        formula instead, as ``y ~ x + (x | id) | bmi``.
    undistorted
        The variables that the confounder does not distort.
    method
        ``"bins"`` (the default) averages fits within bins of each subject's mean
        confounder. ``"direct"`` divides out the distortion at each row's own value.
    bins
        The number of equal-width starting bins (by default the square root of the
        number of subjects), or their edges.
    min_bin
        Bins merge until each has this many subjects (5), and rows enough for a fit.
    occasion
        The column of visits. With it, visits weigh equally in the average, not rows.
    reml
        Fit by REML, or else by maximum likelihood.
    rescale
        How the bins' variance components lose their distortion: by the estimated
        ``"distortions"`` (the default), or by the ``"coefficients"``, as published.
    se
        ``"bootstrap"`` of subjects (the default), ``"sandwich"``, or the published
        ``"wild"`` bootstrap, whose SEs are far too small. Without a confounder the
        default is ``"model"``, the usual SEs.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Examples
    --------
    >>> import calme
    >>> data = calme.simulate.mixed(200, seed=1)
    >>> fit = calme.lme("y ~ x + w | u", data, random="~ x | id", undistorted="w")
    >>> fit.params.round(1).to_dict()  # the truth is 1.5, 2 and 0.75
    {'Intercept': 1..., 'x': ..., 'w': 0...}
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
        _options.refuse(situation, undistorted=undistorted, method=method, **for_bins)
        kinds = ["model", "sandwich", "bootstrap"]
    elif _options.choice("method", method or "bins", ["bins", "direct"]) == "direct":
        situation, kinds = "to method='direct'", ["bootstrap"]
        _options.refuse(situation, **for_bins)
    else:
        situation, kinds = "with a confounder", ["bootstrap", "sandwich", "wild"]
    kind = _options.choice(
        "se", se or kinds[0], ["bootstrap", "sandwich", "wild", "model"]
    )
    if kind not in kinds:
        raise CalmeError(
            f"se='{kind}' does not apply {situation}. Use se='{kinds[0]}'."
        )
    options = fitting.MixedOptions(
        _options.flag("reml", reml),
        kind,
        entry.resampling(
            n_boot, seed, n_jobs, progress, used=kind in ("bootstrap", "wild")
        ),
    )

    table, scope = entry.open_data(data)
    extra = [] if occasion is None else [scope.variable(occasion, "occasion=")]
    design = build_design(
        parsed, table, scope, weights=weights, offset=offset, extra=extra
    )
    if parsed.confounder is None:
        return fitting.ordinary(design, options, scope.notes)

    distortion = find_distortion(design, undistorted, scope)
    check_means(distortion, design.sample.groups, scope.notes)
    min_size = _MIN_BIN if min_bin is None else _options.whole("min_bin", min_bin, 1)
    if method == "direct":
        return averaged.by_curves(design, distortion, options, scope.notes, min_size)
    occasions = None
    if extra:
        occasions = np.unique(learn(extra[0], design.frame)[1], return_inverse=True)[1]
    return averaged.by_bins(
        design,
        distortion,
        options,
        scope.notes,
        bins=bins,
        min_size=min_size,
        occasions=occasions,
        rescale=_options.choice(
            "rescale", rescale or "distortions", ["distortions", "coefficients"]
        ),
    )
