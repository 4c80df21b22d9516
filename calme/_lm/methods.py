"""The papers' methods for a confounder. Each checks what it needs, and gives an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix
from calme._core.design.design import Design
from calme._core.errors import CalmeError, DataError
from calme._core.inference.bootstrap import Resampling
from calme._core.inference.sandwich import unshrunk
from calme._core.inference.stacking import chained_replicates
from calme._core.inference.uncertainty import influences
from calme._core.messages import Notes
from calme._core.numerics.scaling import Standardised
from calme._core.outcomes.least_squares import LeastSquares
from calme._distortion import checks as distortion_checks
from calme._distortion import direct, local_checks
from calme._distortion.adjustment import Adjustment
from calme._distortion.averaging import BinFits
from calme._distortion.binning import BinRule
from calme._distortion.curves import Curves, CurveSmoother
from calme._distortion.design import Distortion
from calme._distortion.local_linear import LocalLinear, LocalLinearFit, bandwidth_by_gcv
from calme._lm import inference
from calme._lm.bins import BinnedLinear
from calme._lm.checks import check_bin_widths


@dataclass(frozen=True, eq=False, kw_only=True)
class MethodOptions:
    method: str = "bins"
    bins: distortion_checks.BinsOption = None
    min_bin: int | None = None
    bandwidth: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSetting:
    design: Design
    distortion: Distortion
    binned: BinnedLinear
    rule: BinRule
    smoother: CurveSmoother
    options: MethodOptions
    notes: Notes

    @classmethod
    def of(
        cls,
        design: Design,
        distortion: Distortion,
        options: MethodOptions,
        notes: Notes,
    ) -> "LinearSetting":
        data = distortion_checks.confounded(
            design, distortion, distortion.u, options.bins
        )
        min_size = options.min_bin or 2 * len(design.fixed.names)
        kernel = options.bandwidth if options.method == "direct" else None
        return cls(
            design=design,
            distortion=distortion,
            binned=BinnedLinear(data, Standardised.of(data.x, data.y)),
            rule=distortion_checks.bin_rule(data, distortion, options.bins, min_size),
            smoother=CurveSmoother.of(data, len(data.y), kernel),
            options=options,
            notes=notes,
        )

    def adjustment(
        self, resampling: Resampling, estimate: "Estimate | None" = None
    ) -> Adjustment:
        return Adjustment(
            method=self.options.method,
            description=estimate.description if estimate else "",
            distortion=self.distortion,
            u=self.distortion.u,
            binned=self.binned,
            rule=self.rule,
            smoother=self.smoother,
            resampling=resampling,
            fits=estimate.fits if estimate else None,
            curves=estimate.curves if estimate else None,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    description: str
    coefficients: Array
    replicate: Callable[[Array], Array]  #: from (r, rows) counts to (r, p)
    covariances: dict[str, Callable[[], Array]] = field(default_factory=dict)  #: by se=
    moves: Array  #: (p, rows) each row's effect on the coefficients
    df: int | None = None  #: for t tests with the usual least-squares SEs
    function: Callable[[Array], Array] | None = None  #: observed coefficients at U
    fits: BinFits | None = None
    curves: Curves | None = None


def _by_bins(setting: LinearSetting) -> Estimate:
    binned, rule, design = setting.binned, setting.rule, setting.design
    fits = binned.fit(rule)
    distortion_checks.check_bins(
        fits, rule, binned.data, design, setting.distortion, setting.notes
    )

    sandwich, moves = inference.sandwich_and_deletions(binned.problem, fits)
    check_bin_widths(binned, fits, sandwich, design, setting.notes)

    def asymptotic() -> Array:
        if not design.fixed.terms.intercept:
            raise CalmeError("se='asymptotic' needs an intercept. Use se='sandwich'.")
        return inference.asymptotic(binned.problem, fits)

    return Estimate(
        description="least squares within bins, averaged",
        coefficients=fits.average[0],
        replicate=partial(
            binned.replicate,
            distortion_checks.resampling_rule(rule, setting.distortion),
        ),
        covariances={
            "sandwich": lambda: sandwich,
            "model": asymptotic,
        },
        moves=moves,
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
    bandwidth = setting.options.bandwidth or bandwidth_by_gcv([sample])
    fit = sample.fit(bandwidth)
    local_checks.report_singular([fit], distortion, setting.notes, safeguards=True)
    source = "" if setting.options.bandwidth else ", by GCV"
    return Estimate(
        description=f"local-linear fits, averaged (bandwidth {bandwidth:.3g}{source})",
        coefficients=fit.coefficients,
        replicate=partial(_local_replicate, sample, bandwidth, bool(fit.undetermined)),
        moves=_local_deletions(sample, fit),
        function=fit.local.at,
    )


def _local_deletions(sample: LocalLinear, fit: LocalLinearFit) -> Array:
    residual = sample.data.y - (sample.data.x.T * fit.local.values).sum(axis=0)
    moves = fit.sampling + fit.weights * unshrunk(residual, fit.leverage)
    return moves[:, np.argsort(sample.rows)]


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
        moves=influences(outcome, None, setting.design),  # with the curves held fixed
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
    x = curves.restore(data.x, data.x_map, data.u)[0].T
    check_matrix(x, setting.design.fixed.names, "divided")
    fit = LeastSquares.of(x, data.y / curves.psi(data.u)[0])
    setting.notes.add(
        f"Division assumes that every distortion is proportional to {name}, and its "
        f"coefficients are in units per {name}. Compare it with method='bins'."
    )
    return Estimate(
        description=f"least squares after dividing by {name}",
        coefficients=fit.coefficients,
        replicate=fit.replicate,
        covariances={"model": lambda: fit.covariance, "sandwich": fit.sandwich},
        moves=influences(fit, None, setting.design),
        df=fit.df,
        curves=curves,
    )


METHODS: dict[str, Callable[[LinearSetting], Estimate]] = {
    "bins": _by_bins,
    "local": _by_local_lines,
    "direct": _by_curves,
    "division": _by_division,
}
