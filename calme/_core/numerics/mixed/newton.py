"""Minimise the deviance of a block of problems over Λ = LL', without bounds.

L is factored afresh at each step with the largest pivot first. Then a variance that
vanishes is always a trailing diagonal entry, where the minimum is an ordinary quadratic
one, and Newton's method reaches the boundary as fast as it does the interior. Sizes are
judged against the precision of a typical subject's effects, so that one limit on a step
suits every direction, however well or badly the data determine it.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.mixed.deviance import Block, Evaluation, evaluate

#: Stop when a step is predicted to lower the deviance by less than this.
_TOLERANCE = 1e-10
#: The predicted decrease that counts as converged when rounding stalls the search.
_STALLED_TOLERANCE = 1e-5
#: No entry of L moves by more than this many times its natural size in one step.
_LONGEST_STEP = 0.5
#: Beyond this Λ the residual variance is vanishing, and the likelihood has no maximum.
_LARGEST_VARIANCE = 1e12
_MAX_STEPS = 200
_MANY_PARAMETERS = 10
_SCORING_STEPS = 2
#: A start keeps this far from the boundary, in units of a subject's precision,
_OFF_BOUNDARY = 0.005
#: and its variances sum to less than this.
_FARTHEST_START = 1e8


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalModel:
    """The deviance near L. Parameter t adds ``moves[:, t]`` to column ``columns[t]``."""

    factor: Array  #: (q, q, b) L
    moves: Array  #: (q, t, b)
    columns: Array  #: (t,)
    directions: Array  #: (t, q, q, b) ∂Λ/∂t
    gradient: Array  #: (t, b)
    hessian: Array  #: (t, t, b)


def minimise(
    block: Block, start: Array, pattern: Array, steps: int | None = None
) -> tuple[Array, Array, Array, Array]:
    """Return each problem's Λ, deviance, F⁻¹ and convergence flag, batch last.

    With ``steps``, a problem stops once that many steps have lowered its deviance, and
    has converged if the last of them was negligible.
    """
    cov = start.copy()
    deviance = np.full(len(block.dof), np.inf)
    inverse_factor = np.full(block.within.shape, np.nan)
    converged = np.zeros(len(deviance), dtype=bool)

    # The start is accepted like a step, and does not count as one.
    allowed = np.full(len(deviance), 1 + (steps or _MAX_STEPS))
    active, trial = np.arange(len(deviance)), start
    factor, step = np.zeros_like(start), np.zeros_like(start)
    predicted_decrease, required_decrease = (
        np.full(len(active), np.inf),
        np.zeros(len(active)),
    )
    for _ in range(_MAX_STEPS):
        at_trial = evaluate(block, trial)
        slack = 1e-13 * (np.abs(at_trial.deviance) + block.dof)
        # Without a sufficient decrease, L can flip its sign back and forth.
        better = at_trial.deviance <= deviance[active] + slack - required_decrease
        flat = at_trial.deviance >= deviance[active] - slack
        accepted = active[better]
        allowed[accepted] -= 1
        cov[..., accepted] = trial[..., better]
        deviance[accepted] = at_trial.deviance[better]
        inverse_factor[..., accepted] = at_trial.inverse_factor[..., better]

        spent = allowed[active] == 0
        lost = batched.diagonal(trial).max(axis=0) > _LARGEST_VARIANCE
        done = spent & (predicted_decrease < _STALLED_TOLERANCE)
        if spent.all():
            converged[active] = done & ~lost
            break

        new_factor, new_step, new_decrease = _newton_step(at_trial, trial, pattern)
        factor = np.where(better, new_factor, factor)
        step = np.where(better, new_step, step / 3)
        predicted_decrease = np.where(better, new_decrease, predicted_decrease)
        required_decrease = np.where(
            better, np.minimum(predicted_decrease, 1) / 20, required_decrease / 9
        )

        close = (predicted_decrease < _TOLERANCE) | (
            flat & (predicted_decrease < _STALLED_TOLERANCE)
        )
        done |= close & ~spent
        converged[active] = done & ~lost
        going = ~(done | lost | spent) & (np.abs(step).max(axis=(0, 1)) > 1e-12)
        if not going.any():
            break
        if not going.all():
            block = block.select(going)
            active, predicted_decrease, required_decrease, factor, step = (
                values.compress(going, axis=-1)
                for values in (
                    active,
                    predicted_decrease,
                    required_decrease,
                    factor,
                    step,
                )
            )
        trial = np.einsum("ikb,jkb->ijb", factor + step, factor + step)
    return cov, deviance, inverse_factor, converged


def approach(block: Block, cov: Array) -> Array:
    """A better start for an unstructured Λ: steps that are exact for like subjects.

    They are Fisher scoring in Λ itself, with the mean of K in place of each subject's.
    One costs half of a Newton step, and from afar it gains as much as two.
    """
    eye, subjects = batched.identity(len(cov)), block.weights.sum(axis=0)
    for _ in range(_SCORING_STEPS):
        at = evaluate(block, cov)
        root = _precision_root(cov, at.precision)
        back = batched.triangular_inverse(root)
        ahead = back.swapaxes(0, 1)
        target = _congruent(cov, root) - _congruent(at.gradient, ahead) / subjects
        factor = batched.pivoted_cholesky(target)[0].swapaxes(0, 1)
        moved = _congruent(batched.gram(factor) + _OFF_BOUNDARY * eye, back)
        cov = np.where(
            batched.diagonal(moved).sum(axis=0) < _FARTHEST_START, moved, cov
        )
    return cov


def _newton_step(
    at: Evaluation, cov: Array, pattern: Array
) -> tuple[Array, Array, Array]:
    """L, the step to add to it, and the fall in deviance that it predicts."""
    local = local_model(at, cov, pattern)
    change, predicted_decrease = _descend(local.gradient, local.hessian)
    change /= np.maximum(np.abs(change).max(axis=0) / _LONGEST_STEP, 1)
    in_column = np.eye(len(cov))[local.columns]
    step = np.einsum("atb,tc->acb", local.moves * change, in_column)
    return local.factor, step, predicted_decrease


def local_model(at: Evaluation, cov: Array, pattern: Array) -> LocalModel:
    """The deviance's derivatives in the entries of L, from those in Λ = ``cov``."""
    factor, pivots, axes = _coordinates(cov, at.precision * pattern[..., None])
    rows, columns = np.nonzero(np.tri(len(cov)))
    free = np.einsum("itb,ij,jtb->tb", pivots[:, rows], pattern, pivots[:, columns])
    moves = axes[:, rows] * free
    directions = np.einsum("atb,ctb->tacb", moves, factor[:, columns])
    directions += directions.swapaxes(1, 2).copy()

    gradient = np.einsum("tacb,acb->tb", directions, at.gradient)
    bend = batched.gram(moves, np.einsum("acb,ctb->atb", at.gradient, moves))
    hessian = at.curvature(directions)
    hessian += 2 * bend * (columns[:, None] == columns)[..., None]
    batched.diagonal(hessian)[...] += 1 - free
    return LocalModel(
        factor=factor,
        moves=moves,
        columns=columns,
        directions=directions,
        gradient=gradient,
        hessian=hessian,
    )


def _coordinates(cov: Array, precision: Array) -> tuple[Array, Array, Array]:
    """L, its pivots, and for each pivot the move that is of unit size in ``precision``."""
    root = _precision_root(cov, precision)
    factor, pivots = batched.pivoted_cholesky(_congruent(cov, root))
    back = batched.triangular_inverse(root)
    return batched.gram(back, factor), pivots, batched.gram(back, pivots)


def _precision_root(cov: Array, precision: Array) -> Array:
    floor = 1e-3 / (1 + batched.diagonal(cov).sum(axis=0))
    return batched.cholesky(precision + batched.identity(len(cov)) * floor)


def _congruent(symmetric: Array, basis: Array) -> Array:
    return batched.gram(basis, batched.gram(symmetric, basis))


def _descend(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Newton's step, turned downhill wherever the Hessian is not positive definite."""
    # For one large matrix, LAPACK is faster than a loop over its columns.
    one_large = hessian.shape[-1] == 1 and len(hessian) >= _MANY_PARAMETERS
    if one_large and np.isfinite(hessian).all():
        return _descend_by_eigenvectors(gradient, hessian)
    lower = batched.cholesky(hessian)
    inverse = batched.triangular_inverse(lower)
    half = np.einsum("tub,ub->tb", inverse, gradient)
    change = -np.einsum("tub,tb->ub", inverse, half)
    predicted_decrease = (half**2).sum(axis=0) / 2

    shares = batched.pivot_shares(hessian, lower)
    awkward = (shares.min(axis=0) < 1e-9) & np.isfinite(hessian).all(axis=(0, 1))
    if awkward.any():
        change[:, awkward], predicted_decrease[awkward] = _descend_by_eigenvectors(
            gradient[:, awkward], hessian[..., awkward]
        )
    return change, predicted_decrease


def _descend_by_eigenvectors(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(np.moveaxis(hessian, -1, 0))
    slope = np.einsum("btu,tb->bu", vectors, gradient)
    length = np.abs(slope) / np.maximum(np.abs(values), 1e-7)
    # At a saddle, such as a zero variance that should grow, the slope is zero.
    length = np.where(values < -1e-6, np.clip(length, 0.3, 1.0), length)
    downhill = np.where(slope > 0, -length, length)
    gain = length * np.abs(slope) - np.minimum(values, 0) * length**2
    return np.einsum("btu,bu->tb", vectors, downhill), gain.sum(axis=1) / 2
