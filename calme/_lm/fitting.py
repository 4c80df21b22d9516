"""The methods of `calme.lm`. Each checks what it needs, and returns an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix
from calme._core.design.design import Design
from calme._core.errors import CalmeError, DataError
from calme._core.inference.stacking import chained_replicates
from calme._core.messages import Notes
from calme._core.outcomes.least_squares import LeastSquares
from calme._distortion import checks as distortion_checks
from calme._distortion import direct, local_checks
from calme._distortion.averaging import BinFits
from calme._distortion.binning import BinRule
from calme._distortion.curves import Curves, CurveSmoother
from calme._distortion.design import Distortion
from calme._distortion.local_linear import LocalLinear, bandwidth_by_gcv
from calme._lm import inference
from calme._lm.bins import BinnedLinear


@dataclass(frozen=True, eq=False)
class LinearSetting:
    design: Design
    distortion: Distortion
    binned: BinnedLinear
    rule: BinRule
    smoother: CurveSmoother
    bandwidth: float | None
    notes: Notes


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    description: str
    coefficients: Array
    replicate: Callable[[Array], Array]  #: from (r, rows) counts to (r, p)
    covariances: dict[str, Callable[[], Array]] = field(default_factory=dict)  #: by se=
    df: int | None = None  #: for t tests with the usual least-squares SEs
    function: Callable[[Array], Array] | None = None  #: observed coefficients at U
    fits: BinFits | None = None
    curves: Curves | None = None


def by_least_squares(fit: LeastSquares, description: str) -> Estimate:
    covariances = {
        "asymptotic": lambda: fit.covariance,
        "sandwich": fit.sandwich,
    }
    return Estimate(
        description=description,
        coefficients=fit.coefficients,
        replicate=fit.replicate,
        covariances=covariances,
        df=fit.df,
    )


def _by_bins(setting: LinearSetting) -> Estimate:
    binned, rule, design = setting.binned, setting.rule, setting.design
    fits = binned.fit(rule)
    distortion_checks.check_bins(
        fits, rule, binned.data, design, setting.distortion, setting.notes
    )

    def asymptotic() -> Array:
        if not design.fixed.terms.intercept:
            raise CalmeError("se='asymptotic' needs an intercept. Use se='sandwich'.")
        return inference.binned_linear_asymptotic(binned.problem, fits)

    return Estimate(
        description="least squares within bins, averaged",
        coefficients=fits.average[0],
        replicate=partial(
            binned.replicate,
            distortion_checks.resampling_rule(rule, setting.distortion),
        ),
        covariances={
            "sandwich": lambda: inference.binned_linear_sandwich(binned.problem, fits),
            "asymptotic": asymptotic,
        },
        function=fits.at,
        fits=fits,
    )


def _by_local_lines(setting: LinearSetting) -> Estimate:
    data, distortion = setting.binned.data, setting.distortion
    local_checks.refuse_categorical(distortion, "bins")
    rows, unknowns = len(data.y), 2 * data.x.shape[1]
    if rows <= unknowns:
        raise DataError(
            f"Too few rows for method='local': each window has {unknowns} unknowns, "
            f"and the data have {rows} complete rows. Use fewer terms."
        )
    sample = LocalLinear.of(data, np.arange(rows), safeguards=True)
    bandwidth = setting.bandwidth or bandwidth_by_gcv([sample])
    fit = sample.fit(bandwidth)
    local_checks.report_singular([fit], distortion, setting.notes, safeguards=True)
    source = "" if setting.bandwidth else ", by GCV"
    return Estimate(
        description=f"local-linear fits, averaged (bandwidth {bandwidth:.3g}{source})",
        coefficients=fit.coefficients,
        replicate=partial(_local_replicate, sample, bandwidth, bool(fit.undetermined)),
        function=fit.local.at,
    )


def _local_replicate(
    sample: LocalLinear, bandwidth: float, warned: bool, counts: Array
) -> Array:
    """A resample with a singular window fails, unless the fit has warned of its own."""
    coefficients, undetermined = sample.replicate(bandwidth, counts[:, sample.rows])
    return np.where(warned | (undetermined == 0)[:, None], coefficients, np.nan)


def _by_curves(setting: LinearSetting) -> Estimate:
    smoother = setting.smoother
    restored = distortion_checks.restore_directly(
        smoother, setting.design, setting.distortion, setting.notes
    )
    outcome = LeastSquares.of(restored.x[0].T, restored.y[0])
    return Estimate(
        description="direct: least squares with the distortions divided out"
        + smoother.describe(),
        coefficients=restored.coefficients[0],
        replicate=partial(
            chained_replicates,
            direct.DirectCorrection(smoother),
            outcome,
            smoother.data.groups,
        ),
        curves=restored.curves,
    )


def _by_division(setting: LinearSetting) -> Estimate:
    data, name = setting.binned.data, setting.distortion.confounder.label
    if setting.distortion.categorical or data.u.min() <= 0:
        raise DataError(
            f"method='division' divides by '{name}', which must be a positive number "
            "in every row. Use another method."
        )
    curves = Curves.proportional(data, setting.smoother.grid)
    x = curves.restore(data.x, data.in_x, data.u)[0].T
    check_matrix(x, setting.design.fixed.names, "divided")
    fit = LeastSquares.of(x, data.y / curves.psi(data.u)[0])
    setting.notes.add(
        f"Division assumes that every distortion is proportional to {name}, and its "
        f"coefficients are in units per {name}. Compare it with method='bins'."
    )
    estimate = by_least_squares(fit, f"least squares after dividing by {name}")
    return replace(estimate, curves=curves)


METHODS: dict[str, Callable[[LinearSetting], Estimate]] = {
    "bins": _by_bins,
    "local": _by_local_lines,
    "direct": _by_curves,
    "division": _by_division,
}
