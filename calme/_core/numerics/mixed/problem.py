"""A mixed model's rows, standardised for the solver, with answers in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed.solver import Batch, MixedSolution, solve
from calme._core.numerics.mixed.subjects import Subjects
from calme._core.numerics.scaling import Standardised, whitener

#: With fewer subjects than this, the likelihood may have several maxima.
_FEW_SUBJECTS = 100
_PILOT_SUBJECTS = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedEstimates:
    """The fits of b problems in the user's units, with problems on the first axis."""

    coefficients: Array  #: (b, p)
    covariance: Array  #: (b, p, p) of the coefficients
    cov_re: Array  #: (b, q, q) D = σ²Λ
    scale: Array  #: (b,) σ²
    loglik: Array  #: (b,) meaningful when no subject counts more than once
    converged: Array  #: (b,)
    singular: Array  #: (b,)
    standardised: MixedSolution

    @property
    def typical_relative_cov(self) -> Array:
        """The standardised Λ of the pooled variance components: (q, q)."""
        fits = self.standardised
        return np.average(fits.relative_cov, axis=0, weights=fits.scale)


@dataclass(frozen=True, eq=False)
class MixedProblem:
    """y = Xβ + Zb + e, reduced once and then fitted to any sets of its subjects."""

    fixed: Standardised
    z: Array  #: (rows, q) Z @ z_basis
    z_basis: Array  #: (q, q)
    groups: Groups
    subjects: Subjects
    diagonal: bool
    reml: bool

    @classmethod
    def of(
        cls,
        x: Array,
        z: Array,
        y: Array,
        groups: Groups,
        *,
        diagonal: bool = False,
        reml: bool = True,
    ) -> "MixedProblem":
        q = z.shape[1]
        fixed = Standardised.of(x, y)
        # Mixing the columns of Z would change what a diagonal covariance means.
        z_basis = np.diag((z**2).mean(axis=0) ** -0.5) if diagonal else whitener(z)
        white = (z_basis.T @ z.T).T
        products = groups.cross_products(np.vstack([white.T, fixed.x.T, fixed.y]).T)
        subjects = Subjects.reduce(products, q, groups.sizes)
        return cls(fixed, white, z_basis, groups, subjects, diagonal, reml)

    @property
    def pattern(self) -> Array:
        """1 where Λ may be non-zero: (q, q)."""
        q = self.subjects.q
        return np.eye(q) if self.diagonal else np.ones((q, q))

    @cached_property
    def df_resid(self) -> Array:
        """The rows that each has left after fitting its own effects: (subjects,)."""
        r = self.subjects.between[:, : self.subjects.q]
        estimable = batched.diagonal(r) ** 2 > 1e-11 * (r**2).sum(axis=0) + 1e-50
        return self.groups.sizes - estimable.sum(axis=0)

    @cached_property
    def within_rank(self) -> int:
        """The number of fixed columns that vary beyond the subjects' own effects."""
        within = self.subjects.within[:-1, :-1].sum(axis=-1) / len(self.z)
        return int((np.linalg.eigvalsh(within) > 1e-9).sum())

    def fit(self, batch: Batch | None = None) -> MixedEstimates:
        """Fit all subjects, or each problem of ``batch``; small ones from many starts."""
        if batch is None and len(self.subjects) > _PILOT_SUBJECTS * 5:
            return self._fit_from_pilot()
        batch = batch or Batch.single(len(self.subjects))
        starts = _starts(self.subjects.q, many=batch.sizes.min() < _FEW_SUBJECTS)
        problems = len(batch.sizes)
        tries = self._solve(
            batch.repeated(len(starts)),
            starts.repeat(problems, axis=0),
            rough=len(starts) == 1,
        )
        deviance = np.where(tries.converged, tries.deviance, np.inf).reshape(
            -1, problems
        )
        # The first start wins a tie, so that rounding error never picks the answer.
        best = (deviance <= deviance.min(axis=0) + 1e-7).argmax(axis=0)
        return self._in_units(tries.take(best * problems + np.arange(problems)), batch)

    def refit(self, batch: Batch, near: MixedEstimates) -> MixedEstimates:
        """Fit resamples, each from one start: the typical Λ of the fits ``near``."""
        start = near.typical_relative_cov + 0.01 * np.eye(self.subjects.q)
        return self._in_units(self._solve(batch, start, rough=True), batch)

    def effects(self, coefficients: Array, cov_re: Array, scale: Array) -> Array:
        """Best linear predictions; parameters are shared or per subject: (subjects, q)."""
        inverse = np.linalg.inv(self.z_basis)
        relative_cov = (
            inverse @ (cov_re / np.asarray(scale)[..., None, None]) @ inverse.T
        )
        shift = (coefficients - self.fixed.origin) / self.fixed.spread
        beta = shift @ np.linalg.inv(self.fixed.basis).T
        return self._effects(relative_cov, beta)

    def fitted_effects(self, fits: MixedEstimates, problem: Array | int = 0) -> Array:
        """The same from this problem's own ``fits``; ``problem`` may be each subject's.

        A covariance in the user's units is too rounded for this where Z lies far from
        its origin, as seconds since 1970 do.
        """
        solution = fits.standardised
        return self._effects(
            solution.relative_cov[problem], solution.coefficients[problem]
        )

    def precision_rows(self, relative_cov: Array) -> Array:
        """V⁻¹[X y] for the standardised columns and (q, q) Λ, (p + 1, rows)."""
        q = len(relative_cov)
        products = self.subjects.marginal_products(relative_cov)[:q, q:]
        solved = np.vstack([self.fixed.x.T, self.fixed.y])
        for z, shrunk in zip(
            self.z.T, np.tensordot(relative_cov, products, 1), strict=True
        ):
            solved -= z * shrunk.repeat(self.groups.sizes, axis=1)
        return solved

    def _fit_from_pilot(self) -> MixedEstimates:
        """Start a large study from the fit of a few of its subjects."""
        subjects, eye = len(self.subjects), np.eye(self.subjects.q)
        members = np.linspace(0, subjects - 1, _PILOT_SUBJECTS).astype(np.intp)
        few = replace(Batch.single(_PILOT_SUBJECTS), members=members)
        pilot, batch = self._solve(few, eye, rough=True), Batch.single(subjects)
        start = pilot.relative_cov[0] + 0.01 * eye if pilot.converged[0] else eye
        return self._in_units(self._solve(batch, start, rough=False), batch)

    def _effects(self, relative_cov: Array, beta: Array) -> Array:
        effects = self.subjects.effects(relative_cov, beta)
        return self.fixed.spread * effects @ self.z_basis.T

    def _solve(self, batch: Batch, start: Array, *, rough: bool) -> MixedSolution:
        return solve(
            self.subjects,
            batch,
            reml=self.reml,
            pattern=self.pattern,
            start=start,
            rough_start=rough,
        )

    def _in_units(self, solution: MixedSolution, batch: Batch) -> MixedEstimates:
        fixed, scale = self.fixed, solution.scale[:, None, None]
        rows = Groups(batch.sizes).sums(
            self.subjects.rows[batch.members] * batch.weights
        )
        dof = rows - self.reml * len(fixed.basis)
        jacobian = self.reml * np.log(np.diag(fixed.basis)).sum()
        return MixedEstimates(
            coefficients=fixed.coefficients(solution.coefficients),
            covariance=fixed.covariance(scale * solution.inverse_information),
            cov_re=fixed.spread**2
            * self.z_basis
            @ (scale * solution.relative_cov)
            @ self.z_basis.T,
            scale=fixed.spread**2 * solution.scale,
            loglik=-solution.deviance / 2 - dof * np.log(fixed.spread) + jacobian,
            converged=solution.converged,
            singular=solution.singular,
            standardised=solution,
        )


def _starts(q: int, *, many: bool) -> Array:
    """The identity; and Λ small, large, and large in each direction: (starts, q, q)."""
    eye = np.eye(q)
    if not many:
        return eye[None]
    directions = [*eye, np.ones(q), (-1.0) ** np.arange(q)] if q > 1 else []
    lopsided = [0.01 * eye + 10 * np.outer(d, d) for d in directions]
    return np.array([eye, 0.01 * eye, 100 * eye, *lopsided])
