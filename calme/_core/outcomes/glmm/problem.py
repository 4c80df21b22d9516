"""A generalized linear mixed model's arrays, standardised so that units do not matter."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.families.poisson import Poisson
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import triangular_factor, whitener
from calme._core.outcomes.glm import GlmProblem
from calme._core.outcomes.glmm.likelihood import MarginalLikelihood, make_blocks
from calme._core.outcomes.glmm.maximise import LadderAscent, Maximum
from calme._core.outcomes.glmm.rules import Ladder


@dataclass(frozen=True, eq=False, kw_only=True)
class GlmmData:
    """Rows grouped by subject, and the form of their model."""

    family: Family
    y: Array  #: (rows,)
    x: Array  #: (rows, p) the unpenalised columns come first
    z: Array  #: (rows, q) an intercept comes first
    weights: Array  #: (rows,)
    offset: Array  #: (rows,)
    groups: Groups
    smooths: tuple[slice, ...] = ()  #: the columns of x that share each penalty
    #: The last columns of z that share one SD, and are independent of all others.
    shared: int = 0
    diagonal: bool = False
    reml: bool = False  #: only for a linear model

    @property
    def unpenalised(self) -> int:
        return self.smooths[0].start if self.smooths else self.x.shape[1]

    def has_maximum(self) -> bool:
        """Whether a resample has kept its columns apart, and its outcomes unseparated."""
        for columns in (self.x[:, : self.unpenalised], self.z):
            factor = triangular_factor(columns)
            if not (
                np.abs(np.diag(factor)) > 1e-9 * np.linalg.norm(factor, axis=0)
            ).all():
                return False
        return bool(self.groups.varies(self.y).any()) and _pooled(self) is not None

    def resampled(self, counts: Array) -> "GlmmData":
        """Each subject as many times as (subjects,) ``counts`` says."""
        groups, rows = self.groups.repeated(counts)
        names = "y", "x", "z", "weights", "offset"
        return replace(
            self, groups=groups, **{n: getattr(self, n)[rows] for n in names}
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GlmmProblem:
    """The likelihood sees x @ basis and z @ z_basis, and the weights times a constant."""

    data: GlmmData
    basis: Array  #: (p, p)
    z_basis: Array  #: (q, q)
    weight_scale: float
    start: Array  #: the parameters (β, θ, φ)

    @classmethod
    def of(cls, data: GlmmData) -> "GlmmProblem | None":
        """Start from a GLM that ignores subjects and penalised columns; None if it fails."""
        family, free = data.family, data.unpenalised
        pooled = _pooled(data)
        if pooled is None:
            return None
        coefficients, eta = pooled
        unit, scale = family.unit(eta), 1.0
        if family.has_scale:
            precision, residual = family.working(data.y, eta)
            scale = np.mean(data.weights * precision * residual**2)
            unit = np.sqrt(scale / np.mean(data.weights * precision))
        elif unit != 1:  # a power link
            unit /= 4
        if not unit > 1e-9 * family.has_scale * eta.std():
            return None
        basis = unit * np.eye(data.x.shape[1])
        basis[:free, :free] = unit * whitener(data.x[:, :free])
        beta = np.zeros(len(basis))
        beta[:free] = np.linalg.solve(basis[:free, :free], coefficients)
        on_diagonal = np.einsum("kii->k", _patterns(data)) > 0
        theta = on_diagonal * (1.0 if family.is_binary and not family.link else 0.5)
        phi = [0.5] * family.has_alpha + [-0.35] * family.has_scale
        return cls(
            data=data,
            basis=basis,
            z_basis=unit * _z_basis(data),
            weight_scale=1 / scale,
            start=np.concatenate([beta, theta, phi]),
        )

    def maximise(self, ladder: Ladder, tick: Callable[[], object] = int) -> Maximum:
        """``tick`` is called at each evaluation. Callers must look at ``converged``."""
        data, likelihood = self.data, self.likelihood()
        likelihood.tick = tick
        with np.errstate(all="ignore"):  # what goes wrong is reported as not converged
            ascent = LadderAscent(
                likelihood, self.start, ladder, data.smooths, reml=data.reml
            )
            maximum = ascent.run()
        likelihood.tick = int  # a fit is pickled for the bootstrap, and a bar cannot be
        return maximum

    def likelihood(self) -> MarginalLikelihood:
        data = self.data
        blocks = make_blocks(
            data.groups,
            x=self.basis.T @ data.x.T,
            z=self.z_basis.T @ data.z.T,
            y=data.y,
            weights=data.weights * self.weight_scale,
            offset=data.offset,
        )
        return MarginalLikelihood(
            blocks=tuple(blocks),
            groups=data.groups,
            family=data.family,
            patterns=_patterns(data),
        )


def _pooled(data: GlmmData) -> tuple[Array, Array] | None:
    """The coefficients of the unpenalised columns, and η."""
    x, family = data.x[:, : data.unpenalised], data.family
    family = Poisson(family.link) if family.has_alpha else family
    if family.is_linear:
        basis = whitener(x)
        coefficients = basis @ ((data.y - data.offset) @ x @ basis) / len(x)
        return coefficients, data.offset + x @ coefficients
    fit = GlmProblem.of(family, x, data.y, data.weights, data.offset).fit()
    return None if fit is None else (fit.coefficients, fit.eta)


def _z_basis(data: GlmmData) -> Array:
    """Mixing the columns of Z would change what a diagonal covariance means."""
    basis, own = np.eye(data.z.shape[1]), data.z.shape[1] - data.shared
    z = data.z[:, :own]
    basis[:own, :own] = (
        np.diag((z**2).mean(axis=0) ** -0.5) if data.diagonal else whitener(z)
    )
    return basis


def _patterns(data: GlmmData) -> Array:
    """The 0/1 matrices E_k whose combination is L: (k, q, q)."""
    q = data.z.shape[1]
    own = q - data.shared
    rows, columns = np.diag_indices(own) if data.diagonal else np.tril_indices(own)
    patterns = np.zeros((len(rows) + bool(data.shared), q, q))
    patterns[np.arange(len(rows)), rows, columns] = 1
    patterns[-1, own:, own:] += np.eye(data.shared)
    return patterns
