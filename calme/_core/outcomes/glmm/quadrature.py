"""The likelihoods of a block of subjects by adaptive quadrature, with their gradients.

A subject has η = η₀ + Au, with u ~ N(0, I), and h(u) = Σℓ - u'u/2. At the mode û of h,
H = I + A'WA = MM' and C = M⁻ᵀ. For nodes t_k with weights w_k, the likelihood is

    |C| Σ w_k exp{h(û + Ct_k) + t_k't_k/2}.

The gradient follows û and C as they move, so it is exact for any rule. Subjects lie on
the last axis, and the m rows of each on the one before.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.outcomes.glmm.densities import Density
from calme._core.outcomes.glmm.rules import Rule

_MODE_TOLERANCE = 1e-5
_MOST_STEPS, _MOST_HALVINGS = 100, 40
#: Below this pivot of H's factor, h counts as not concave. A concave h has at least 1.
_LEAST_PIVOT = 0.1
#: Rows times nodes that are evaluated at once, so that they stay in the cache.
_SLAB = 40_000


@dataclass(frozen=True, eq=False)
class Mode:
    u: Array  #: (q, n)
    eta: Array  #: (m, n)
    value: Array  #: (n,) h
    score: Array  #: (m, n) s


@dataclass(frozen=True, eq=False, kw_only=True)
class Integral:
    loglik: Array  #: (n,)
    by_eta: Array  #: (m, n) its derivative in η₀
    by_factor: Array  #: (q, q, n) in L, where A = ZL
    by_dispersion: Array  #: (n,) in φ
    mode: Array  #: (q, n) û
    curvature: Array  #: (m, n) W at the mode
    inverse: Array  #: (q, q, n) M⁻¹, which is C'
    spread: Array  #: (q, m, n) AC


@dataclass(frozen=True, eq=False)
class NodeMeans:
    """Means over the nodes, each weighted by its share of the likelihood."""

    log_sum: Array  #: (n,) of the terms, relative to exp h(û)
    scores: Array  #: (1 + q, m, n) of s, and of s times each entry of t
    effects: Array  #: (1 + q, q, n) the same of u
    by_dispersion: Array  #: (n,)


def integrate(
    density: Density,
    eta: Array,
    z: Array,
    factor: Array,
    rule: Rule,
    *,
    start: Array,
    subjects: Array,
) -> Integral:
    """From (m, n) η₀, (q, m, n) Z, (q, q) L, a (q, n) guess at û, and the subjects' numbers."""
    a = (factor.T @ z.reshape(len(z), -1)).reshape(z.shape)
    mode = _find_mode(density, eta, a, start)
    curvature = density.curvature(mode.eta, mode.score)
    inverse = _inverse_root(a, curvature)
    spread = np.einsum("jin,imn->jmn", inverse, a)
    if (rotations := rule.rotations(subjects)) is None:
        means = _node_means(density, mode, inverse, spread, rule)
    else:
        turn = partial(np.einsum, "jin,jmn->imn", rotations)
        means = _node_means(density, mode, turn(inverse), turn(spread), rule)
        for moments in (means.scores, means.effects):
            moments[1:] = np.einsum("jin,imn->jmn", rotations, moments[1:])

    # A change in H moves the likelihood by tr(Q dH), with Q = -C T C'.
    pulls = np.einsum("amn,imn->ain", means.scores, a) - means.effects
    t = _symmetric_part(np.einsum("ain,bin->abn", pulls[1:], inverse))
    turned = np.einsum("abn,bmn->amn", t, spread)
    by_curvature = -np.einsum("amn,amn->mn", spread, turned)
    skew = density.skewness(mode.eta, mode.score, curvature) * by_curvature
    # A change in the gradient of h moves the mode, and the likelihood by v times it.
    v = _solve(inverse, pulls[0] + np.einsum("imn,mn->in", a, skew))
    by_score = np.einsum("imn,in->mn", a, v)

    by_eta = means.scores[0] + skew - curvature * by_score
    along = np.einsum("cmn,jmn->cjn", z, means.scores[1:] - 2 * curvature * turned)
    by_factor = np.einsum("cjn,jin->cin", along, inverse)
    by_factor += np.einsum("cmn,mn->cn", z, by_eta)[:, None] * mode.u
    by_factor += np.einsum("cmn,mn->cn", z, mode.score)[:, None] * v
    normaliser, by_dispersion = density.normaliser()
    if has_dispersion(density):
        of_score, of_curvature = density.cross_derivatives(mode.eta)
        moved = (by_curvature * of_curvature + by_score * of_score).sum(axis=0)
        by_dispersion = by_dispersion + means.by_dispersion + moved
    log_determinant = np.log(batched.diagonal(inverse)).sum(axis=0)
    return Integral(
        loglik=mode.value + means.log_sum + log_determinant + normaliser,
        by_eta=by_eta,
        by_factor=by_factor,
        by_dispersion=by_dispersion,
        mode=mode.u,
        curvature=curvature,
        inverse=inverse,
        spread=spread,
    )


def has_dispersion(density: Density) -> bool:
    return density.family.has_scale or density.family.has_alpha


def _find_mode(density: Density, eta: Array, a: Array, start: Array) -> Mode:
    """Newton's method, halving each subject's step while its h falls."""

    def at(u: Array) -> Mode:
        own = eta + np.einsum("imn,in->mn", a, u)
        value, score = density.at(own)
        return Mode(u, own, value - (u**2).sum(axis=0) / 2, score)

    mode = at(start)
    for _ in range(_MOST_STEPS):
        inverse = _inverse_root(a, density.curvature(mode.eta, mode.score))
        step = _solve(inverse, np.einsum("imn,mn->in", a, mode.score) - mode.u)
        if density.family.is_linear or not np.abs(step).max() > _MODE_TOLERANCE:
            return at(mode.u + step)
        least = mode.value - 1e-11 * (1 + np.abs(mode.value))
        for _ in range(_MOST_HALVINGS):
            trial = at(mode.u + step)
            if (rises := trial.value >= least).all():
                break
            step = np.where(rises, step, step / 2)
        if not np.abs(step).max() > 1e-3 * _MODE_TOLERANCE:
            return trial  # at a kink, where a mean meets the edge of its range
        mode = trial
    return mode


def _inverse_root(a: Array, curvature: Array) -> Array:
    """M⁻¹. Where h is not concave, as some links allow, negative W count as 0."""
    h = np.einsum("imn,jmn->ijn", a * curvature, a) + batched.identity(len(a))
    lower = batched.cholesky(h)
    flat = batched.diagonal(lower).min(axis=0) < _LEAST_PIVOT
    if (curvature[:, flat] < 0).any():
        return _inverse_root(a, np.where(flat, curvature.clip(0), curvature))
    return batched.triangular_inverse(lower)


def _solve(inverse: Array, right: Array) -> Array:
    """H⁻¹ times (q, n) ``right``."""
    return np.einsum("jin,jn->in", inverse, np.einsum("jin,in->jn", inverse, right))


def _symmetric_part(moments: Array) -> Array:
    """T, from the mean of t∇h'C. Only its lower triangle counts, as C is triangular."""
    q = len(moments)
    lower = (moments + batched.identity(q)) * (np.tri(q) - np.eye(q) / 2)[..., None]
    return (lower + lower.swapaxes(0, 1)) / 2


def _node_means(
    density: Density, mode: Mode, inverse: Array, spread: Array, rule: Rule
) -> NodeMeans:
    """No term exceeds the mode's by much, so slabs of nodes can be summed as they come."""
    (q, m, n), (points, log_weights) = spread.shape, rule.points
    etas = np.concatenate([mode.eta[None], spread]).reshape(1 + q, -1)
    us = np.concatenate([mode.u[None], inverse]).reshape(1 + q, -1)
    scores, effects = np.zeros_like(etas), np.zeros_like(us)
    total, by_dispersion = np.zeros((2, n))
    size = max(_SLAB // (m * n), 1 + q)
    for first in range(0, len(points), size):
        t = points[first : first + size]
        eta, u = (t @ etas).reshape(-1, m, n), (t @ us).reshape(-1, q, n)
        value, score = density.at(eta)
        value -= np.einsum("kin,kin->kn", u, u) / 2 + mode.value
        terms = np.exp(value + log_weights[first : first + size, None])
        total += terms.sum(axis=0)
        if has_dispersion(density):
            by_dispersion += (terms * density.by_dispersion(eta)).sum(axis=0)
        score *= terms[:, None]
        scores += t.T @ score.reshape(len(t), -1)
        effects += t.T @ (u * terms[:, None]).reshape(len(t), -1)
    return NodeMeans(
        np.log(total),
        scores.reshape(-1, m, n) / total,
        effects.reshape(-1, q, n) / total,
        by_dispersion / total,
    )
