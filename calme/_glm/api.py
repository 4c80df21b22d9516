"""`calme.glm`: binary, count and continuous responses, one row to a subject."""

from typing import Any, Literal

from calme._calibration.fitting import calibrate
from calme._core import entry
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.design.survey import SurveyOptions
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._core.inference.uncertainty import choose_se
from calme._core.results.outcome import ErrorOptions
from calme._distortion.spline.fitting import restore
from calme._distortion.spline.options import Names, spline_options
from calme._glm import fitting
from calme._glm.results import AdjustedGlmFit, CalibratedGlmFit, GlmFit


@entry.model
def glm(
    formula: str,
    data: Data,
    *,
    family: Any = "gaussian",
    weights: str | None = None,
    offset: str | None = None,
    method: Literal["spline"] | None = None,
    undistorted: Names = None,
    given: Names = None,
    additive: Names = None,
    relative: bool | None = None,
    survey_weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    se: Literal["model", "sandwich", "bootstrap"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> GlmFit | AdjustedGlmFit | CalibratedGlmFit:
    """Fit a generalized linear model to variables that are distorted or mismeasured.

    Parameters
    ----------
    formula
        ``"y ~ log(x) + age | creatinine"``. The confounders after the bar distort every
        numeric predictor, and a gaussian response. ``me(x, sd=0.3)`` or ``me(x1, x2)``
        marks a predictor that is measured with error. With neither, this is the ordinary
        model. A binomial response may be ``cbind(events, others)``.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    family
        ``"gaussian"``, ``"binomial"``, ``"poisson"`` or ``"negative_binomial"``; or the
        statsmodels family, for another link.
    weights
        A column of weights that divide the variance; for a share, the number of trials.
    offset
        A column or expression whose coefficient is 1, such as ``"log(years)"``.
    method
        ``"spline"``, the one adjustment for a confounder here.
    undistorted
        The variables that the confounders do not distort.
    given
        Covariates that drive both the confounder and the true predictors, such as age
        and sex. They belong in the formula too.
    additive
        The variables that are shifted, not multiplied, such as a column logged beforehand.
    relative
        Whether the distortion depends on the confounder over its value expected from
        ``given``, as a urine sample's dilution does on creatinine.
    survey_weights, cluster, strata
        The columns of a sampling design. Clusters are taken to be nested in strata.
    se
        ``"model"`` is the default for an ordinary fit, and ``"sandwich"`` for one with a
        correction or a sampling design. ``"bootstrap"`` repeats the whole fit.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    GlmFit
        With a confounder, an `AdjustedGlmFit`; with ``me()``, a `CalibratedGlmFit`.

    References
    ----------
    Cui et al. (2009) for dividing the distortion out, and O'Brien et al. (2016) for
    ``relative``. Their combination is calme's own.

    Examples
    --------
    >>> import calme
    >>> fit = calme.glm(
    ...     "I(bmi >= 30) ~ log(mbzp) + age + sex | creatinine",
    ...     calme.datasets.load("nhanes"),
    ...     family="binomial",
    ...     given=["age", "sex"],
    ...     survey_weights="weight",
    ... )
    >>> print(f"{fit.params['log(mbzp)']:.2f} ({fit.bse['log(mbzp)']:.2f})")
    0.06 (0.05)
    """
    parsed, chosen = parse_formula(formula), read_family(family)
    check_accepted("glm", parsed, chosen)
    survey = SurveyOptions(survey_weights, cluster, strata)
    kind = choose_se(
        se,
        corrected=bool(parsed.confounder) or parsed.calls("me"),
        surveyed=bool(survey),
    )
    options = ErrorOptions(
        kind, entry.resampling(n_boot, seed, n_jobs, progress, used=kind == "bootstrap")
    )
    table, scope = entry.open_data(data)
    spline = spline_options(
        parsed,
        scope,
        method=method,
        undistorted=undistorted,
        given=given,
        additive=additive,
        relative=relative,
    )
    design = build_design(
        parsed,
        table,
        scope,
        family=chosen,
        weights=weights,
        offset=offset,
        survey=survey,
        covariates=spline.given.variables,
        confounder_may_predict=True,
    )
    if design.confounders:
        return fitting.adjusted(restore(design, spline, scope), options, scope.notes)
    if design.mismeasured:
        return fitting.calibrated(calibrate(design, scope.notes), options, scope.notes)
    return fitting.ordinary(design, options, scope.notes)
