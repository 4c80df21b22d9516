"""`calme.lm`: covariate-adjusted regression."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.formula.parse import parse_formula
from calme._core.inference.bootstrap import Draws, Resampling, resample_subjects
from calme._core.messages import Notes
from calme._core.outcomes.least_squares import LeastSquares
from calme._core.results.coefficients import Coefficients
from calme._distortion import checks as distortion_checks
from calme._distortion.adjustment import Adjustment
from calme._distortion.curves import CurveSmoother
from calme._distortion.design import check_means, find_distortion
from calme._lm.bins import BinnedLinear
from calme._lm.fitting import METHODS, Estimate, LinearSetting, by_least_squares
from calme._lm.results import AdjustedLinearFit, LinearFit


@entry.model
def lm(
    formula: str,
    data: Data,
    *,
    undistorted: str | Iterable[str] | None = None,
    method: Literal["bins", "local", "direct", "division"] | None = None,
    bins: distortion_checks.BinsOption = None,
    min_bin: int | None = None,
    bandwidth: float | None = None,
    se: Literal["sandwich", "asymptotic", "bootstrap"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LinearFit | AdjustedLinearFit:
    """Regress one row per subject, adjusting for a confounder that distorts the data.

    Parameters
    ----------
    formula
        ``"y ~ x + age | bmi"``. The confounder after the bar distorts the response and
        every numeric predictor. Without one, this is ordinary least squares.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    undistorted
        The variables that the confounder does not distort.
    method
        ``"bins"`` (the default) averages fits within bins of the confounder, and
        ``"local"`` averages local-linear fits. ``"direct"`` estimates the distortion
        curves and divides them out. ``"division"`` divides by the confounder itself.
    bins
        The number of equal-width starting bins (by default the square root of the
        number of rows), or their edges.
    min_bin
        Bins merge until each has this many rows; by default twice the coefficients.
    bandwidth
        In the confounder's units: the half-width of the windows of ``"local"``, or the
        SD of the kernel of ``"direct"``. By default it is chosen from the data.
    se
        ``"sandwich"`` is the default for bins and division, and ``"bootstrap"`` for the
        other methods. ``"asymptotic"`` is the published formula for bins, and otherwise
        the usual least-squares one, which is the default without a confounder.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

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
            undistorted=undistorted, method=method, bins=bins, min_bin=min_bin,
            bandwidth=bandwidth,
        )  # fmt: skip
    chosen = _options.choice("method", method or "bins", METHODS)
    if chosen != "bins":
        _options.refuse(f"to method='{chosen}'", bins=bins, min_bin=min_bin)
    if chosen in ("bins", "division"):
        _options.refuse(f"to method='{chosen}'", bandwidth=bandwidth)
    elif bandwidth is not None:
        bandwidth = _options.positive("bandwidth", bandwidth)
    kind = _choose_se(se, chosen if parsed.confounder else None)
    resampling = entry.resampling(
        n_boot, seed, n_jobs, progress, used=kind == "bootstrap"
    )

    table, scope = entry.open_data(data)
    design, notes = build_design(parsed, table, scope), scope.notes
    least_squares = LeastSquares.of(design.fixed.values, design.y)
    if parsed.confounder is None:
        return _ordinary_fit(design, least_squares, kind, resampling, notes)
    unadjusted = _ordinary_fit(design, least_squares, "asymptotic", resampling, notes)

    distortion = find_distortion(design, undistorted, scope)
    if chosen != "division":
        check_means(distortion, design.sample.groups, notes)
    arrays = distortion_checks.confounded(design, distortion, distortion.u, bins)
    default_size = 2 * len(design.fixed.names)
    min_size = (
        default_size if min_bin is None else _options.whole("min_bin", min_bin, 1)
    )
    setting = LinearSetting(
        design,
        distortion,
        BinnedLinear(arrays, least_squares.problem),
        distortion_checks.bin_rule(arrays, distortion, bins, min_size),
        CurveSmoother.of(
            arrays, len(design.y), bandwidth if chosen == "direct" else None
        ),
        bandwidth,
        notes,
    )
    estimate = METHODS[chosen](setting)
    coefficients, draws = _infer(estimate, design, kind, resampling, notes)
    return AdjustedLinearFit(
        _title="Covariate-adjusted regression",
        _formula=str(parsed),
        _sample=design.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=coefficients,
        _design=design,
        _unadjusted=unadjusted,
        _coefficient_function=estimate.function,
        _adjustment=Adjustment(
            method=chosen,
            description=estimate.description,
            distortion=distortion,
            u=distortion.u,
            binned=setting.binned,
            rule=setting.rule,
            smoother=setting.smoother,
            resampling=resampling,
            fits=estimate.fits,
            curves=estimate.curves,
        ),
    )


def _choose_se(se: str | None, method: str | None) -> str:
    if method in ("local", "direct"):
        if se in ("sandwich", "asymptotic"):
            raise CalmeError(
                f"se='{se}' does not apply to method='{method}', which has only the "
                "bootstrap. Remove it."
            )
        se = se or "bootstrap"
    default = "sandwich" if method else "asymptotic"
    return _options.choice("se", se or default, ["sandwich", "asymptotic", "bootstrap"])


def _ordinary_fit(
    design: Design, fit: LeastSquares, se: str, resampling: Resampling, notes: Notes
) -> LinearFit:
    if fit.problem.spread < 1e-12 * design.y.std():
        notes.warn(
            f"The predictors fit '{design.response.label}' exactly, so the standard "
            "errors and tests mean nothing. Check that none is computed from it."
        )
    estimate = by_least_squares(fit, "ordinary least squares")
    coefficients, draws = _infer(estimate, design, se, resampling, notes)
    return LinearFit(
        _title="Linear regression",
        _formula=str(replace(design.formula, confounder=None)),
        _sample=design.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=coefficients,
        _design=design,
        _scale=fit.scale,
    )


def _infer(
    estimate: Estimate, design: Design, se: str, resampling: Resampling, notes: Notes
) -> tuple[Coefficients, Draws | None]:
    names, rows = design.fixed.names, design.sample.rows
    draws, df = None, estimate.df if se == "asymptotic" else None
    if se == "bootstrap":
        draws = resample_subjects(
            estimate.replicate, rows, resampling, notes, cost=rows * len(names)
        )
    covariance = draws.covariance(len(names)) if draws else estimate.covariances[se]()
    kind = "usual" if df else se
    return Coefficients(names, estimate.coefficients, covariance, kind, df), draws
