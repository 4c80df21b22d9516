"""`calme.cox`: the time to an event."""

from typing import Literal

from calme._calibration.fitting import calibrate
from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.design.survey import SurveyOptions
from calme._core.formula.parse import parse_formula
from calme._core.inference.uncertainty import choose_se
from calme._core.results.outcome import ErrorOptions
from calme._cox import fitting
from calme._cox.results import AdjustedCoxFit, CalibratedCoxFit, CoxFit
from calme._distortion.spline.fitting import restore
from calme._distortion.spline.options import Names, spline_options


@entry.model
def cox(
    formula: str,
    data: Data,
    *,
    ties: Literal["efron", "breslow"] = "efron",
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
) -> CoxFit | AdjustedCoxFit | CalibratedCoxFit:
    """Fit Cox's proportional-hazards model to predictors that are distorted or mismeasured.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ x + age | bmi"``, or ``Surv(start, stop, event)`` for rows
        that enter late. ``strata(site)`` gives each site its own baseline hazard. The
        confounders after the bar distort every numeric predictor, and ``me()`` marks one
        that is measured with error. With neither, this is the ordinary model.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    ties
        ``"efron"`` or ``"breslow"``, the rule for events at the same time.
    method, undistorted, given, additive, relative
        The adjustment for confounders, as in `calme.glm`.
    survey_weights, cluster, strata
        The columns of a sampling design. These strata leave the baseline hazard alone.
        ``cluster`` also names the subject, where one has several rows.
    se
        ``"model"`` is the default for an ordinary fit, and ``"sandwich"`` for one with a
        correction or a sampling design. ``"bootstrap"`` repeats the whole fit.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    CoxFit
        With a confounder, an `AdjustedCoxFit`; with ``me()``, a `CalibratedCoxFit`.

    References
    ----------
    Cox (1972) for the model, Efron (1977) for ties, and Grambsch and Therneau (1994) for
    the test of proportional hazards.

    Examples
    --------
    >>> import calme
    >>> first = calme.datasets.load("pbcseq").query("day == 0")
    >>> fit = calme.cox("Surv(futime, dead) ~ logbili + age", first)
    >>> fit.params.round(2).to_dict()
    {'logbili': 1.09, 'age': 0.04}
    """
    parsed = parse_formula(formula)
    check_accepted("cox", parsed)
    survey = SurveyOptions(survey_weights, cluster, strata)
    kind = choose_se(
        se,
        corrected=bool(parsed.confounder) or parsed.calls("me"),
        surveyed=bool(survey),
    )
    options = fitting.CoxOptions(
        _options.choice("ties", ties, ["efron", "breslow"]),
        ErrorOptions(
            kind,
            entry.resampling(n_boot, seed, n_jobs, progress, used=kind == "bootstrap"),
        ),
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
        survey=survey,
        covariates=spline.given.variables,
        confounder_may_predict=True,
    )
    if design.confounders:
        return fitting.adjusted(restore(design, spline, scope), options, scope.notes)
    if design.mismeasured:
        return fitting.calibrated(calibrate(design, scope.notes), options, scope.notes)
    return fitting.ordinary(design, options, scope.notes)
