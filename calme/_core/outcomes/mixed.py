"""The linear mixed model: one fit, its scores, and many weighted refits."""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.stacking import Columns, Scores
from calme._core.numerics import batched, normal_equations
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed import Batch, MixedEstimates, MixedProblem
from calme._core.numerics.mixed.packing import pack_variances
from calme._core.outcomes.least_squares import inverse_gram


@dataclass(frozen=True, eq=False)
class RowWeighting:
    """Takes the offset from y, and scales each row so that all have one variance."""

    offset: Array  #: (rows,)
    root_weights: Array  #: (rows,)

    @classmethod
    def of(cls, design: Design) -> "RowWeighting":
        return cls(design.offset, np.sqrt(design.prior_weights))

    def take(self, rows: Array) -> "RowWeighting":
        return RowWeighting(self.offset[rows], self.root_weights[rows])

    def problem(
        self,
        x: Array,
        z: Array,
        y: Array,
        groups: Groups,
        *,
        diagonal: bool,
        reml: bool,
    ) -> MixedProblem:
        y, root = y - self.offset, self.root_weights
        if (root != 1).any():
            x, z, y = x * root[:, None], z * root[:, None], y * root
        return MixedProblem.of(x, z, y, groups, diagonal=diagonal, reml=reml)


def design_problem(design: Design, *, reml: bool) -> MixedProblem:
    assert design.formula.random is not None
    return RowWeighting.of(design).problem(
        design.fixed.values,
        design.random_matrix.values,
        design.y,
        design.sample.groups,
        diagonal=design.formula.random.diagonal,
        reml=reml,
    )


@dataclass(frozen=True, eq=False)
class OrdinaryMixed:
    problem: MixedProblem
    fit: MixedEstimates
    weighting: RowWeighting

    @classmethod
    def of(cls, problem: MixedProblem, weighting: RowWeighting) -> "OrdinaryMixed":
        """Fit a ``problem`` that ``weighting`` made."""
        return cls(problem, problem.fit(), weighting)

    @property
    def loglik(self) -> float:
        return float(self.fit.loglik[0] + np.log(self.weighting.root_weights).sum())

    def by_ml(self) -> "OrdinaryMixed":
        return self.of(replace(self.problem, reml=False), self.weighting)

    def effects(self) -> Array:
        return self.problem.fitted_effects(self.fit)

    def deletion_effects(self) -> Array:
        """β less β without each subject, at the fitted variances: (p, subjects)."""
        scores, information = self._by_subject()
        total = information.sum(axis=-1, keepdims=True)
        usual = batched.diagonal(total)
        changes = normal_equations.solve(
            total - information, scores[:, None], usual, len(total)
        ).values[:, 0]
        return self.problem.fixed.spread * self.problem.fixed.basis @ changes

    def leverage(self) -> Array:
        """Each subject's share of the information on β: (subjects,)."""
        inverse = self.fit.standardised.inverse_information[0]
        return np.tensordot(inverse, self._by_subject()[1]) / len(inverse)

    def scores(self) -> Scores:
        """The equations for β, with the variance components held fixed."""
        fixed, solution = self.problem.fixed, self.fit.standardised
        solved = self.problem.precision_rows(solution.relative_cov[0])
        residual = fixed.spread * (solved[-1] - solution.coefficients[0] @ solved[:-1])
        root = self.weighting.root_weights
        return Scores(
            coefficients=self.fit.coefficients[0],
            basis=fixed.basis,
            terms=fixed.x.T * residual,
            information=solved[:-1] @ fixed.x,
            residual=root * residual,
            loading=root * solved[:-1],
            leverage=self.leverage()[self.problem.groups.codes],
        )

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """The `mixed_statistics` of each of the (r, subjects) ``counts``."""
        if columns is not None:
            return self._replicate_on(counts, columns)
        problem = self.problem
        labels = np.broadcast_to(np.arange(len(counts))[:, None], counts.shape)
        fits = problem.refit(Batch.from_labels(labels, counts), self.fit)
        inverse = inverse_gram(problem.fixed.x.T[None], counts[:, problem.groups.codes])
        return self._statistics(fits, fits.converged & np.isfinite(inverse[:, 0, 0]))

    def _by_subject(self) -> tuple[Array, Array]:
        solution = self.fit.standardised
        return self.problem.subjects.scores(
            solution.relative_cov[0], solution.coefficients[0]
        )

    def _replicate_on(self, counts: Array, columns: Columns) -> Array:
        """Lay the resamples' subjects end to end, as one batch."""
        own, valid = self.problem, columns.valid & self._have_full_rank(counts, columns)
        statistics = np.repeat(
            self._statistics(self.fit, np.array([False])), len(valid), 0
        )
        if valid.any():
            present = (counts > 0) & valid[:, None]
            rows, sizes = present[:, own.groups.codes], present.sum(axis=1)[valid]
            problem = self.weighting.take(np.nonzero(rows)[1]).problem(
                columns.x.swapaxes(1, 2)[rows],
                columns.z.swapaxes(1, 2)[rows],
                columns.y[rows],
                Groups.from_sizes(own.groups.sizes[np.nonzero(present)[1]]),
                diagonal=own.diagonal,
                reml=own.reml,
            )
            batch = Batch(np.arange(sizes.sum()), sizes, counts[present])
            fits = problem.refit(batch, self.fit)
            statistics[valid] = self._statistics(fits, fits.converged)
        return statistics

    def _have_full_rank(self, counts: Array, columns: Columns) -> Array:
        """False for a resample that lacks a rare level, say: (r,)."""
        own, root = self.problem, self.weighting.root_weights
        by_row = counts[:, own.groups.codes]
        inverses = [
            inverse_gram(basis.T @ matrix * root, by_row)[:, 0, 0]
            for basis, matrix in (
                (own.fixed.basis, columns.x),
                (own.z_basis, columns.z),
            )
        ]
        return np.asarray(np.isfinite(inverses).all(axis=0))

    def _statistics(self, fits: MixedEstimates, valid: Array) -> Array:
        return mixed_statistics(
            fits.coefficients, fits.cov_re, fits.scale, valid, self.problem.diagonal
        )


def mixed_statistics(
    coefficients: Array, cov_re: Array, scale: Array, valid: Array, diagonal: bool
) -> Array:
    """A row for each fit: β and the packed variances, or NaN if it is not ``valid``."""
    rows = np.hstack([coefficients, pack_variances(cov_re, scale, diagonal=diagonal)])
    return np.where(valid[:, None], rows, np.nan)
