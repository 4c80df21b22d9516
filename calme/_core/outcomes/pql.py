"""Penalised quasi-likelihood (Breslow and Clayton, 1993) for a batch of mixed models.

For subject i, g(μ_i) = o_i + F_i γ + R_i u_i with u_i ~ N(0, D). Each pass forms the
working response y* and weights W at the current η, and hands the linear mixed model
with V_i = φW_i⁻¹ + R_i D R_i' to the solver. The solver takes a single Newton step in
D, as the next pass changes its problem anyway; the fixed point is the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.numerics import batched
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed import Batch, MixedSolution, Subjects, solve

_MAX_PASSES = 100
#: A fit with this tolerance, or a looser one, does not wait for D to settle.
ROUGH = 0.05
#: No η moves further than this in one pass, in the link's units.
_LONGEST_MOVE = 2.0
#: After this many passes moves are halved, which ends a cycle between two states.
_PATIENCE = 25
#: Finished problems are set aside once they hold this share of the subjects.
_WORTH_DROPPING = 0.3
_FIRST_VARIANCE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Glmm:
    """b problems. Rows are grouped by subject, and subjects by problem."""

    columns: Array  #: (k, rows) R is the first q and F the last p; they may overlap
    p: int
    pattern: Array  #: (q, q) True where D may be non-zero
    y: Array  #: (rows,)
    weights: Array  #: (rows,) known weights, times any kernel weights
    offset: Array  #: (rows,)
    subjects: Groups  #: of rows
    sizes: Array  #: (subjects,) rows, or the sum of their kernel weights
    problems: Groups  #: of subjects
    ridge: Array  #: (b, p, p) added to F'WF
    family: Family
    reml: bool

    @property
    def q(self) -> int:
        return len(self.pattern)

    def select(self, keep: Array) -> tuple["Glmm", Array, Array]:
        """The problems marked in ``keep``, and the masks of their subjects and rows."""
        subjects = keep.repeat(self.problems.sizes)
        rows = subjects.repeat(self.subjects.sizes)
        kept = replace(
            self,
            columns=self.columns.compress(rows, axis=1),
            y=self.y[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            subjects=Groups(self.subjects.sizes[subjects]),
            sizes=self.sizes[subjects],
            problems=Groups(self.problems.sizes[keep]),
            ridge=self.ridge[keep],
        )
        return kept, subjects, rows

    def predictor(self, coefficients: Array, effects: Array) -> Array:
        """The linear predictor η, from (b, p) γ and (subjects, q) u: (rows,)."""
        slopes = np.zeros((len(self.columns), len(self.subjects)))
        slopes[: self.q] = effects.T
        slopes[len(slopes) - self.p :] += coefficients[self.problems.codes].T
        by_row = slopes.repeat(self.subjects.sizes, axis=1)
        return self.offset + np.einsum("kn,kn->n", self.columns, by_row)


@dataclass(frozen=True, eq=False)
class GlmmFits:
    coefficients: Array  #: (b, p) γ
    relative_cov: Array  #: (b, q, q) D / φ
    scale: Array  #: (b,) φ
    effects: Array  #: (subjects, q) u
    eta: Array  #: (rows,)
    converged: Array  #: (b,)

    @property
    def cov_re(self) -> Array:
        return self.relative_cov * self.scale[:, None, None]


@dataclass(frozen=True, eq=False)
class Linearised:
    """The working model at the solution, for φ = 1, with subjects on the last axis."""

    weights: Array  #: (rows,) W
    scores: Array  #: (p, subjects) F_i'V_i⁻¹(y*_i - F_i γ)
    absorbed: Array  #: (q, p, subjects) D R_i'V_i⁻¹F_i: the fall in u_i as γ rises
    others: Array  #: (p, p, subjects) Cholesky factors of the information without i

    def solve_without(self, right: Array) -> Array:
        """(H - H_i)⁻¹ times each subject's column of ``right``: (p, subjects)."""
        inverse = batched.triangular_inverse(self.others)
        return np.einsum("kjn,kn->jn", inverse, np.einsum("kjn,jn->kn", inverse, right))


def fit_pql(model: Glmm, eta: Array, tolerance: float) -> GlmmFits:
    """Iterate from (rows,) ``eta`` until it moves by less than ``tolerance``."""
    b, n, q = len(model.problems), len(model.subjects), model.q
    typical = float(np.mean(model.weights * model.family.working(model.y, eta)[0]))
    unit = model.family.unit(eta)
    fits = GlmmFits(
        np.zeros((b, model.p)),
        np.tile(_FIRST_VARIANCE / typical * np.eye(q), (b, 1, 1)),
        np.ones(b),
        np.zeros((n, q)),
        eta.copy(),
        np.zeros(b, dtype=bool),
    )
    problems, subjects, rows = np.arange(b), np.arange(n), np.arange(len(eta))
    for done in range(_MAX_PASSES):
        solution, effects = _one_pass(model, eta, fits.relative_cov[problems], typical)
        target = model.predictor(solution.coefficients, effects)
        fits.coefficients[problems] = solution.coefficients
        fits.relative_cov[problems] = solution.relative_cov / typical
        if model.family.has_scale:
            fits.scale[problems] = solution.scale * typical
        fits.effects[subjects], fits.eta[rows] = effects, target
        if model.family.is_linear:
            fits.converged[:] = solution.converged
            break

        move = target - eta
        first_rows = model.subjects.starts[model.problems.starts]
        distance = np.maximum.reduceat(np.abs(move), first_rows) / unit
        settled = solution.converged | (tolerance >= ROUGH)
        fits.converged[problems] = settled & (distance < tolerance)
        going = ~fits.converged[problems] & np.isfinite(distance)
        if not going.any():
            break
        move.clip(-_LONGEST_MOVE * unit, _LONGEST_MOVE * unit, out=move)
        eta = eta + (move if done < _PATIENCE else move / 2)
        if np.average(~going, weights=model.problems.sizes) > _WORTH_DROPPING:
            model, their_subjects, their_rows = model.select(going)
            problems, subjects = problems[going], subjects[their_subjects]
            rows, eta = rows[their_rows], eta[their_rows]
    return fits


def linearise(model: Glmm, fits: GlmmFits) -> Linearised:
    """What a sandwich needs of each subject."""
    weights, products = _products(model, fits.eta, 1.0)
    codes, q = model.problems.codes, model.q
    cov = fits.relative_cov[codes]
    if q:
        products = Subjects.reduce(products, q, model.sizes).marginal_products(cov)
    own = products[q:-1, q:-1]
    total = model.problems.sums(np.moveaxis(own, -1, 0)) + model.ridge
    fitted = np.einsum("jkn,nk->jn", own, fits.coefficients[codes])
    return Linearised(
        weights,
        products[q:-1, -1] - fitted,
        np.einsum("nab,bjn->ajn", cov, products[:q, q:-1]),
        batched.cholesky(np.moveaxis(total, 0, -1)[..., codes] - own),
    )


def _one_pass(
    model: Glmm, eta: Array, relative_cov: Array, typical: float
) -> tuple[MixedSolution, Array]:
    """Fit the working model, whose weights are divided by the ``typical`` one."""
    products, ridge = _products(model, eta, typical)[1], model.ridge / typical
    n, codes = len(model.subjects), model.problems.codes
    if not model.q:
        return _least_squares(model, products, ridge), np.empty((n, 0))
    reduced = Subjects.reduce(products, model.q, model.sizes)
    solution = solve(
        reduced,
        Batch(np.arange(n), model.problems.sizes, np.ones(n)),
        reml=model.reml,
        pattern=model.pattern,
        dispersion=None if model.family.has_scale else 1 / typical,
        ridge=ridge,
        start=relative_cov * typical,
        steps=None if model.family.is_linear else 1,
    )
    cov, coefficients = solution.relative_cov[codes], solution.coefficients[codes]
    return solution, reduced.effects(cov, coefficients)


def _least_squares(model: Glmm, products: Array, ridge: Array) -> MixedSolution:
    """The working model of a GLM, which has no random effects."""
    total = model.problems.sums(np.moveaxis(products, -1, 0)).copy()
    total[:, :-1, :-1] += ridge
    factor = batched.cholesky(np.moveaxis(total, 0, -1))
    inverse, squares = batched.triangular_inverse(factor), factor[-1, -1] ** 2
    return MixedSolution(
        coefficients=(-inverse[-1, :-1] / inverse[-1, -1]).T,
        inverse_information=np.moveaxis(batched.gram(inverse[:-1, :-1]), -1, 0),
        relative_cov=np.empty((len(total), 0, 0)),
        scale=squares / (model.problems.sums(model.sizes) - model.p),
        deviance=squares,
        converged=np.isfinite(squares),
        singular=np.zeros(len(total), dtype=bool),
    )


def _products(model: Glmm, eta: Array, typical: float) -> tuple[Array, Array]:
    """W, and each subject's weighted cross-products of [R F y*]: (rows,)."""
    weights, residuals = model.family.working(model.y, eta)
    weights = weights * model.weights / typical
    columns = np.vstack([model.columns, eta - model.offset + residuals])
    products = model.subjects.cross_products(columns.T, weights)
    order = np.r_[: model.q, len(columns) - 1 - model.p : len(columns)]
    return weights, products[order[:, None], order]
