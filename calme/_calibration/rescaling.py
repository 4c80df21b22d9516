"""Undo what the error that calibration leaves does to a model that is not linear.

Given the readings, the linear predictor η still has some variance v. Averaging the mean μ
over it moves the link to about η + v·g(η)/2, where g = μ″/μ′. With g taken as a line a - cη,
the fit estimates (η + av/2)/√(1 + cv). That is exact for the probit link (a = 0, c = 1) and
the log link (a = 1, c = 0). For the logit, c is 1/2 where the risk is even, 1/3 if the risks
spread widely, and 0 for a rare event.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._calibration import outcome_checks
from calme._calibration.calibration import CalibratedColumns, Calibration
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.families import Family
from calme._core.inference.stacking import Columns, Outcome, Scores
from calme._core.messages import Notes
from calme._core.numerics.scaling import whitener

_NODES, _STEP = 31, 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Rescaling:
    """The true coefficients are ``factor`` times the plain ones, less a shift."""

    calibration: Calibration
    plain: Array  #: (p,) the plain fit's, for all the fixed columns
    flattening: float = 0.0  #: c
    #: (p, rows) From each row's v to the coefficients' shift: the regression of av/2 on X.
    shifter: Array | None = None

    @property
    def is_identity(self) -> bool:
        return not self.flattening and self.shifter is None

    @property
    def factor(self) -> float:
        """What multiplies every coefficient, curve and SD of a random effect."""
        return 1.0 if self.is_identity else float(self._at(self.calibration)[0])

    def estimates(self, plain: Array) -> Array:
        """Rescale the plain fit's (k,) parameters. Without a random part they are β."""
        if self.is_identity:
            return plain
        parts = self._at(self.calibration)
        return parts[0] * plain - (0 if self.shifter is None else parts[1:])

    def influences(
        self, plain: Array, moves: Array, on_fixed: Array | None = None
    ) -> Array:
        """The (k, units) influences on `estimates`, from the ``moves`` of ``plain``.

        Units are rows or subjects. ``on_fixed`` holds their influences on the plain
        coefficients of the fixed columns, if those are not ``moves`` itself.
        """
        if self.is_identity:
            return moves
        on_fixed = moves if on_fixed is None else on_fixed
        changes = self._jacobian()[:, len(self.plain) - len(on_fixed) :] @ on_fixed
        groups = self.calibration.observed.sample.groups
        for up, down, weight in self.calibration.perturbations():
            weight = weight if len(weight) == moves.shape[1] else groups.sums(weight)
            changes += np.outer(self._at(up) - self._at(down), weight)
        rescaled = self.factor * moves + np.outer(plain, changes[0])
        return rescaled - (0 if self.shifter is None else changes[1:])

    def jacobian(self, plain: Array, fixed: int) -> Array:
        """The (k, k) derivative of `estimates`; the first ``fixed`` of ``plain`` are β."""
        jacobian = self.factor * np.eye(len(plain))
        if not self.is_identity:
            slopes = self._jacobian()[:, len(self.plain) - fixed :]
            jacobian[:, :fixed] += np.outer(plain, slopes[0])
            if self.shifter is not None:
                jacobian -= slopes[1:]
        return jacobian

    def resampled(self, calibration: Calibration, coefficients: Array) -> "Rescaling":
        """The same for a resample. Its `factor` is NaN if it cannot be rescaled."""
        plain = _padded(coefficients, len(self.plain))
        return replace(self, calibration=calibration, plain=plain)

    def wrap(self, outcome: Outcome) -> Outcome:
        """An outcome model without a random part, whose replicates are rescaled."""
        return outcome if self.is_identity else RescaledOutcome(outcome, self)

    def facts(self) -> list[tuple[str, str]]:
        if not self.flattening:
            return []
        reason = "for the error that is left after calibration"
        return [("Rescaled", f"by {self.factor:.3f}, {reason}")]

    def _at(self, calibration: Calibration) -> Array:
        """The factor, and then the shift if there is one."""
        variances = leftover_variances(calibration, self.plain)
        bracket = 1 - self.flattening * _average(variances, calibration)
        square = 1 / bracket if bracket > 0 else np.nan
        if self.shifter is None:
            return np.sqrt(np.atleast_1d(square))
        return np.append(np.sqrt(square), square * self.shifter @ variances)

    def _jacobian(self) -> Array:
        """The derivative of `_at` in the plain coefficients: (1 or 1 + p, p)."""
        calibration, (factor, *shift) = self.calibration, self._at(self.calibration)
        gradients = _variance_gradients(calibration, self.plain)
        of_log = factor**2 * self.flattening * _average(gradients, calibration) / 2
        if self.shifter is None:
            return factor * of_log[None]
        of_shift = factor**2 * self.shifter @ gradients.T + 2 * np.outer(shift, of_log)
        return np.vstack([factor * of_log, of_shift])


@dataclass(frozen=True, eq=False)
class RescaledOutcome:
    outcome: Outcome
    rescaling: Rescaling

    def scores(self) -> Scores:
        """The equations of the plain fit."""
        return self.outcome.scores()

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        assert isinstance(columns, CalibratedColumns)
        estimates = self.outcome.replicate(counts, columns)
        for row, calibration in zip(estimates, columns.calibrations, strict=True):
            if calibration is not None:
                row[:] = self.rescaling.resampled(calibration, row).estimates(row)
        return estimates


def rescale(
    calibration: Calibration,
    coefficients: Array,
    notes: Notes,
    *,
    population: tuple[Array, Array] | None = None,
) -> Rescaling:
    """The rescaling of any model, from its plain fit to the calibrated design.

    ``coefficients`` are those of the fixed columns, with or without the intercept. A
    mixed model gives its ``population``: each row's η without the subject's effects, and
    the variance that those add. It gets a factor, and no shift.
    """
    design = calibration.design
    plain = _padded(coefficients, len(design.fixed.names))
    identity = Rescaling(calibration=calibration, plain=plain)
    if calibration.shrinkage is None:
        return identity
    eta = (
        design.fixed.values @ plain + design.offset
        if population is None
        else population[0]
    )
    if design.survival is not None:
        variances = leftover_variances(calibration, plain)
        outcome_checks.check_hazards(calibration, eta, variances, notes)
        outcome_checks.check_skew(calibration, design.survival.event, notes)
        return identity
    if design.family.is_linear:
        return identity
    outcome_checks.check_skew(calibration, _curvature(design.family, eta)[0], notes)
    if population is None:
        flattening, shifter = _linearise(design, eta)
        rescaling = replace(identity, flattening=flattening, shifter=shifter)
    elif design.family.is_binary:
        rescaling = replace(identity, flattening=_mixed_flattening(design, *population))
    else:
        return identity
    outcome_checks.check_factor(calibration, rescaling.factor, notes)
    return rescaling if np.isfinite(rescaling.factor) else identity


def leftover_variances(calibration: Calibration, coefficients: Array) -> Array:
    """Each row's v: the variance of its linear predictor, given the readings: (rows,)."""
    assert calibration.shrinkage is not None
    slopes = np.array([coefficients @ dx for dx in calibration.slopes])
    return np.einsum("an,abn,bn->n", slopes, calibration.shrinkage.shrunk[1], slopes)


def _variance_gradients(calibration: Calibration, coefficients: Array) -> Array:
    """The derivative of each row's v in the coefficients: (p, rows)."""
    assert calibration.shrinkage is not None
    dx, leftover = np.array(calibration.slopes), calibration.shrinkage.shrunk[1]
    return 2 * np.einsum("apn,abn,bn->pn", dx, leftover, coefficients @ dx)


def _average(values: Array, calibration: Calibration) -> Array:
    design = calibration.observed
    return np.average(values, axis=-1, weights=design.total_weights)


def _padded(coefficients: Array, columns: int) -> Array:
    return np.pad(coefficients, (columns - len(coefficients), 0))


def _curvature(family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """At each η: the working weight, g and -g′."""
    step = _STEP * family.unit(eta)
    means = [family.mean(eta + k * step).clip(*family.mean_range) for k in (-1, 0, 1)]
    below, at, above = (-np.log(np.abs(family.stretch(mean))) for mean in means)
    weights = np.exp(2 * at) / family.variance(means[1])
    return weights, (above - below) / (2 * step), (2 * at - above - below) / step**2


def _linearise(design: Design, eta: Array) -> tuple[float, Array]:
    """The c and the `Rescaling.shifter` of a model without a random part."""
    x = design.fixed.values
    weights, g, bend = _curvature(design.family, eta)
    weights = weights * design.total_weights
    flattening = round(float(np.average(bend, weights=weights)), 6)
    level = np.average(g + flattening * eta, weights=weights)
    basis = whitener(x * np.sqrt(weights)[:, None])
    return flattening, level / 2 / len(x) * (basis @ basis.T) @ (x.T * weights)


def _mixed_flattening(design: Design, eta: Array, variance: Array) -> float:
    """The c of a mixed model, averaged over normal subject effects."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(_NODES)
    total = bent = 0.0
    for node, share in zip(nodes, mass, strict=True):
        weights, _, bend = _curvature(design.family, eta + node * np.sqrt(variance))
        weights = share * weights * design.total_weights
        total, bent = total + weights.sum(), bent + float(weights @ bend)
    return round(bent / total, 6)
