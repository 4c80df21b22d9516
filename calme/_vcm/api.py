"""`calme.vcm`: the covariate-adjusted varying coefficient model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from calme._core import entry
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.errors import CalmeError
from calme._core.formula.parse import parse_formula
from calme._core.messages import listing
from calme._distortion.design import find_distortion
from calme._vcm import checks, fitting
from calme._vcm.adjusted_results import AdjustedVaryingFit
from calme._vcm.results import VaryingFit

TimeBandwidth = float | Sequence[float] | Mapping[str, float] | None


@entry.model
def vcm(
    formula: str,
    data: Data,
    *,
    time: str,
    group: str,
    undistorted: str | Iterable[str] | None = None,
    method: Literal["local", "direct"] | None = None,
    bandwidth: float | None = None,
    smoother: Literal["spline", "local"] | None = None,
    time_bandwidth: TimeBandwidth = None,
    min_subjects: int | None = None,
    safeguards: bool = True,
    se: Literal["sandwich", "bootstrap", "none"] | None = None,
    n_boot: int = 1000,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> VaryingFit | AdjustedVaryingFit:
    """Fit coefficients that change with time, adjusting for a distorting confounder.

    Step 1 estimates the coefficients at each time, and step 2 smooths them over time.

    Parameters
    ----------
    formula
        ``"y ~ x + age | bmi"``. The confounder after the bar distorts the response and
        every numeric predictor. Without one, this is Fan and Zhang's two-step fit.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    time
        The numeric column, or expression, that the coefficients change with.
    group
        The column that identifies subjects.
    undistorted
        The variables that the confounder does not distort.
    method
        ``"local"`` (the default) averages local-linear fits along the confounder, and
        suits multiplicative or additive distortion. ``"direct"`` divides out
        distortion curves, which must be multiplicative and the same at all times.
    bandwidth
        In the confounder's units: the half-width of the windows of ``"local"``, or the
        SD of the kernel of ``"direct"``. By default it is chosen from the data.
    smoother
        ``"spline"`` (the default) smooths the raw estimates as far as their precision
        warrants. ``"local"`` is the paper's local lines, which oversmooth when the
        times are few; ``time_bandwidth`` and ``safeguards=False`` also choose it.
    time_bandwidth
        The half-width of the local lines: one number, or one per coefficient in a list
        or a dict by term. By default it is chosen by cross-validation.
    min_subjects
        Neighbouring times merge until each group has this many subjects: by default
        20, or for the spline on irregular times up to 10 for each coefficient. With 0,
        no times merge.
    safeguards
        Widen sparse windows, penalise their slopes, weight times by their precision,
        and correct the intervals for bias. ``False`` is the published method.
    se
        ``"sandwich"``, clustered by subject (the spline's default); ``"bootstrap"`` of
        subjects (the default of local lines); or ``"none"`` for estimates alone.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal). With the sandwich, the bootstrap runs
        when ``replicates`` is first read.

    Returns
    -------
    calme.results.VaryingFit or calme.results.AdjustedVaryingFit
        The second if the formula has a confounder.

    References
    ----------
    Şentürk, D. (2006). Covariate-adjusted varying coefficient models. *Biostatistics*
    7, 235-251.

    Fan, J. and Zhang, J. (2000). Two-step estimation of functional linear models
    with applications to longitudinal data. *JRSS B* 62, 303-322.

    Examples
    --------
    >>> import calme
    >>> pigs = calme.datasets.load("dietox")
    >>> fit = calme.vcm("weight ~ feed | start", pigs, time="week", group="id")
    >>> fit.curves(at=[4, 8]).round(2)[["term", "at", "estimate"]]
            term   at  estimate
    0  Intercept  4.0     28.50
    1  Intercept  8.0     41.69
    2       feed  4.0      0.46
    3       feed  8.0      0.32
    """
    parsed = parse_formula(formula)
    check_accepted("vcm", parsed)
    if parsed.confounder is None:
        _options.refuse(
            "without a confounder (y ~ x | confounder)",
            undistorted=undistorted, method=method, bandwidth=bandwidth,
        )  # fmt: skip
    chosen = _options.choice("method", method or "local", ["local", "direct"])
    if bandwidth is not None:
        bandwidth = _options.positive("bandwidth", bandwidth)
    if min_subjects is not None:
        min_subjects = _options.whole("min_subjects", min_subjects, 0)
    safeguards = _options.flag("safeguards", safeguards)
    spline = _is_spline(smoother, time_bandwidth, safeguards=safeguards)
    errors = _read_se(se, spline=spline)
    resampling = entry.resampling(
        n_boot, seed, n_jobs, progress, used=errors == "bootstrap"
    )

    table, scope = entry.open_data(data)
    expression, notes = scope.variable(time, "time="), scope.notes
    design = build_design(parsed, table, scope, group=group, extra=[expression])
    variable, times = checks.read_time(expression, design)
    if min_subjects is None:
        min_subjects = checks.default_min_subjects(times, design, spline=spline)
    setting = fitting.VaryingSetting(
        design=design,
        time=variable,
        times=times,
        groups=checks.make_groups(times, variable.label, design, min_subjects, notes),
        spline=spline,
        time_bandwidths=_time_bandwidths(time_bandwidth, design.fixed.names),
        safeguards=safeguards,
        se=errors,
        resampling=resampling,
    )
    if parsed.confounder is None:
        return fitting.ordinary(setting, notes)
    distortion = find_distortion(design, undistorted, scope, cure=checks.BY_LME)
    return fitting.adjusted(
        setting, distortion, notes, method=chosen, bandwidth=bandwidth
    )


def _is_spline(
    smoother: str | None, time_bandwidth: TimeBandwidth, *, safeguards: bool
) -> bool:
    if smoother is None:
        return safeguards and time_bandwidth is None
    if _options.choice("smoother", smoother, ["spline", "local"]) == "local":
        return False
    _options.refuse("to smoother='spline'", time_bandwidth=time_bandwidth)
    return True


def _read_se(se: str | None, *, spline: bool) -> str:
    if se is None:
        return "sandwich" if spline else "bootstrap"
    if (
        _options.choice("se", se, ["sandwich", "bootstrap", "none"]) == "sandwich"
        and not spline
    ):
        raise CalmeError(
            "se='sandwich' is for the spline, and local lines were chosen by "
            "smoother='local', time_bandwidth= or safeguards=False. Use se='bootstrap', "
            "or smoother='spline'."
        )
    return se


def _time_bandwidths(given: TimeBandwidth, names: Sequence[str]) -> Array | None:
    if given is None:
        return None
    values: list[object] = [given] * len(names)
    if isinstance(given, Mapping | pd.Series):
        by_term = dict(given)
        values = [by_term[n] for n in names] if set(by_term) == set(names) else []
    elif isinstance(given, list | tuple | np.ndarray):
        values = list(given) if isinstance(given, list | tuple) else list(given.flat)
    if len(values) != len(names):
        raise CalmeError(
            f"time_bandwidth= must be one number, or one for each of {listing(names)}, "
            f"not {given!r}."
        )
    return np.array([_options.positive("time_bandwidth", value) for value in values])
