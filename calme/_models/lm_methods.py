"""The methods of `calme.lm`. Each checks what it needs, and returns an `Estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from calme._arrays import Array
from calme._design.checks import check_matrix
from calme._design.distortion import Distortion
from calme._design.model import Design
from calme._errors import CalmeError, DataError
from calme._estimators import direct
from calme._estimators.averaging import BinFits
from calme._estimators.binned_linear import BinnedLinear
from calme._estimators.curves import Curves, CurveSmoother
from calme._estimators.least_squares import LeastSquares
from calme._inference import sandwich
from calme._messages import Notes
from calme._models import confounding
from calme._numerics.binning import BinRule


@dataclass(frozen=True, eq=False)
class Setting:
    design: Design
    distortion: Distortion
    binned: BinnedLinear
    rule: BinRule
    smoother: CurveSmoother
    bandwidth: float | None
    notes: Notes


@dataclass(frozen=True, eq=False)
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
        "sandwich": lambda: sandwich.least_squares_sandwich(fit.problem),
    }
    return Estimate(description, fit.coefficients, fit.replicate, covariances, fit.df)


def _by_bins(setting: Setting) -> Estimate:
    binned, rule, design = setting.binned, setting.rule, setting.design
    fits = binned.fit(rule)
    confounding.check_bins(
        fits, rule, binned.data, design, setting.distortion, setting.notes
    )

    def asymptotic() -> Array:
        if not design.fixed.terms.intercept:
            raise CalmeError("se='asymptotic' needs an intercept. Use se='sandwich'.")
        return sandwich.binned_linear_asymptotic(binned.problem, fits)

    return Estimate(
        "least squares within bins, averaged",
        fits.average[0],
        partial(
            binned.replicate, confounding.resampling_rule(rule, setting.distortion)
        ),
        {
            "sandwich": lambda: sandwich.binned_linear_sandwich(binned.problem, fits),
            "asymptotic": asymptotic,
        },
        function=fits.at,
        fits=fits,
    )


def _by_curves(setting: Setting) -> Estimate:
    smoother = setting.smoother
    restored = confounding.restore_directly(
        smoother, setting.design, setting.distortion, setting.notes
    )
    return Estimate(
        f"direct: least squares with the distortions divided out{smoother.describe()}",
        restored.coefficients[0],
        partial(direct.restored_coefficients, smoother),
        curves=restored.curves,
    )


def _by_division(setting: Setting) -> Estimate:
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


METHODS: dict[str, Callable[[Setting], Estimate]] = {
    "bins": _by_bins,
    "direct": _by_curves,
    "division": _by_division,
}
