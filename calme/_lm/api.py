"""`calme.lm`: linear regression, adjusted for distortion or measurement error."""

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
from calme._core.results.outcome import ErrorOptions
from calme._distortion.checks import BinsOption
from calme._distortion.choice import choose_method, restore_if_chosen
from calme._distortion.design import find_distortion
from calme._distortion.spline.options import Names, spline_options
from calme._lm import fitting
from calme._lm.methods import METHODS, MethodOptions
from calme._lm.results import (
    AdjustedLinearFit,
    CalibratedLinearFit,
    LinearFit,
    RestoredLinearFit,
)

_METHODS = ("spline", *METHODS)
_SE = ("model", "sandwich", "bootstrap", "asymptotic")


@entry.model
def lm(
    formula: str,
    data: Data,
    *,
    undistorted: Names = None,
    method: Literal["bins", "spline", "local", "direct", "division"] | None = None,
    given: Names = None,
    additive: Names = None,
    relative: bool | None = None,
    bins: BinsOption = None,
    min_bin: int | None = None,
    bandwidth: float | None = None,
    weights: str | None = None,
    offset: str | None = None,
    survey_weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    se: Literal["model", "sandwich", "bootstrap", "asymptotic"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LinearFit | AdjustedLinearFit | RestoredLinearFit | CalibratedLinearFit:
    """Regress one row per subject, on variables that are distorted or mismeasured.

    Parameters
    ----------
    formula
        ``"y ~ x + age | bmi"``. The confounders after the bar distort the response and
        every numeric predictor. ``me(x, sd=0.3)`` or ``me(x1, x2)`` marks a predictor
        that is measured with error. With neither, this is ordinary least squares.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    undistorted
        The variables that the confounders do not distort.
    method
        ``"bins"`` averages fits within bins of the confounder. It is the default for one
        confounder, without weights, an offset or a sampling design, if the distorted
        variables have means away from zero and enter as they are, or in products or whole
        powers. Otherwise the default is ``"spline"``, which fits the distortion curves as
        splines and divides them out. ``"local"`` averages local-linear fits, ``"direct"``
        divides by kernel curves, and ``"division"`` by the confounder itself.
    given
        Covariates that drive both the confounder and the true predictors, such as age
        and sex. They belong in the formula too. This and the next two choose the spline.
    additive
        The variables that are shifted, not multiplied, such as a column logged beforehand.
    relative
        Whether the distortion depends on the confounder over its value expected from
        ``given``, as a urine sample's dilution does on creatinine.
    bins
        The number of equal-width starting bins (by default the square root of the
        number of rows), or their edges. This and the next choose the bins.
    min_bin
        Bins merge until each has this many rows; by default twice the coefficients.
    bandwidth
        In the confounder's units: the half-width of the windows of ``"local"``, or the
        SD of the kernel of ``"direct"``. By default it is chosen from the data.
    weights
        A column of weights that divide the variance.
    offset
        A column or expression whose coefficient is 1.
    survey_weights, cluster, strata
        The columns of a sampling design. Clusters are taken to be nested in strata.
    se
        ``"model"``, the usual least-squares SEs, is the default for an ordinary fit, and
        ``"sandwich"`` for one with a correction or a sampling design. ``"local"`` and
        ``"direct"`` have only the ``"bootstrap"``. ``"asymptotic"`` is another name for
        ``"model"``; with a confounder they choose the bins, and their published formula.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    LinearFit
        With a confounder, an `AdjustedLinearFit`, which by the spline is a
        `RestoredLinearFit`; with ``me()``, a `CalibratedLinearFit`.

    References
    ----------
    Şentürk and Nguyen, Partial covariate adjusted regression, for the bins.
    Cui, Guo, Lin and Zhu (2009), Ann Statist 37:1839, for dividing the distortion out.

    Examples
    --------
    >>> import calme
    >>> data = calme.datasets.load("diabetes")
    >>> fit = calme.lm("glu ~ bp + age + C(sex) | bmi", data, undistorted="age")
    >>> fit.params.round(2).to_dict()
    {'Intercept': ..., 'bp': 0.1..., 'age': 0.1..., 'C(sex)[T.2]': ...}
    """
    parsed = parse_formula(formula)
    check_accepted("lm", parsed)
    if parsed.confounder is None:
        _options.refuse(
            "without a confounder (y ~ x | confounder)",
            method=method, bins=bins, min_bin=min_bin, bandwidth=bandwidth,
        )  # fmt: skip
    kind = None if se is None else _options.choice("se", se, _SE)
    kind = "model" if kind == "asymptotic" else kind
    if method is not None:
        _options.choice("method", method, _METHODS)
    resamples = kind == "bootstrap" or method in ("local", "direct")
    resampling = entry.resampling(n_boot, seed, n_jobs, progress, used=resamples)
    table, scope = entry.open_data(data)
    spline = spline_options(
        parsed,
        scope,
        undistorted=undistorted,
        given=given,
        additive=additive,
        relative=relative,
    )
    design = build_design(
        parsed,
        table,
        scope,
        weights=weights,
        offset=offset,
        survey=SurveyOptions(survey_weights, cluster, strata),
        covariates=spline.given.variables,
        confounder_may_predict=True,
    )
    notes = scope.notes
    if not design.confounders:
        errors = ErrorOptions(_choose_se(kind, design), resampling)
        if design.mismeasured:
            return fitting.calibrated(calibrate(design, notes), errors, notes)
        return fitting.ordinary(design, errors, notes)

    choice = choose_method(
        design,
        scope,
        method=method,
        methods=_METHODS,
        undistorted=spline.undistorted,
        se="asymptotic" if kind == "model" else kind,
        for_bins={"bins": bins, "min_bin": min_bin},
        for_spline={
            "given": given,
            "additive": additive,
            "relative": spline.relative or None,
        },
    )
    options = _method_options(choice.method, bins, min_bin, bandwidth)
    errors = ErrorOptions(_choose_se(kind, design, choice.method), resampling)
    if restoration := restore_if_chosen(choice, design, spline, scope):
        return fitting.restored(restoration, choice, errors, notes)
    distortion = find_distortion(design, spline.undistorted, scope)
    return fitting.adjusted(design, distortion, options, errors, notes)


def _method_options(
    method: str, bins: BinsOption, min_bin: int | None, bandwidth: float | None
) -> MethodOptions:
    if method not in ("local", "direct"):
        _options.refuse(f"to method='{method}'", bandwidth=bandwidth)
    return MethodOptions(
        method=method
        if method in METHODS
        else "bins",  # which a spline may give way to
        bins=bins,
        min_bin=None if min_bin is None else _options.whole("min_bin", min_bin, 1),
        bandwidth=None
        if bandwidth is None
        else _options.positive("bandwidth", bandwidth),
    )


def _choose_se(se: str | None, design: Design, method: str | None = None) -> str:
    if method in ("local", "direct"):
        if se not in (None, "bootstrap"):
            raise CalmeError(
                f"se= does not apply to method='{method}', which has only the "
                "bootstrap. Remove it."
            )
        return "bootstrap"
    if method in ("bins", "division"):
        return se or "sandwich"
    corrected = bool(design.confounders or design.mismeasured)
    return choose_se(se, corrected=corrected, surveyed=bool(design.survey))
