"""The log likelihood of all subjects, with its score and its working information."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.numerics.groups import Groups
from calme._core.outcomes.glmm.links import density_of
from calme._core.outcomes.glmm.quadrature import Integral, integrate
from calme._core.outcomes.glmm.rules import Rule

_BLOCK_ROWS = 16_000
#: A block may have this many rows of padding, and a fifth as many as it has real ones.
_FREE_PADDING = 1_000


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectBlock:
    """n subjects of like size, padded to m rows each by rows of weight 0."""

    subjects: Array  #: (n,)
    rows: Array  #: (m, n) padding repeats a subject's last row
    x: Array  #: (p, m, n)
    z: Array  #: (q, m, n)
    y: Array
    weights: Array
    offset: Array


def make_blocks(
    groups: Groups, *, x: Array, z: Array, y: Array, weights: Array, offset: Array
) -> Iterator[SubjectBlock]:
    """From (p, rows) ``x``, (q, rows) ``z``, and (rows,) vectors."""
    order = np.argsort(-groups.sizes, kind="stable")
    while len(order):
        m = int(groups.sizes[order[0]])
        sizes = groups.sizes[order[: max(_BLOCK_ROWS // m, 1)]]
        n = int((np.cumsum(m - sizes) <= _FREE_PADDING + np.cumsum(sizes) / 5).sum())
        slot, subjects, order = np.arange(m)[:, None], order[:n], order[n:]
        rows = groups.starts[subjects] + np.minimum(slot, sizes[:n] - 1)
        yield SubjectBlock(
            subjects=subjects,
            rows=rows,
            x=x.take(rows, axis=1),
            z=z.take(rows, axis=1),
            y=y[rows],
            weights=weights[rows] * (slot < sizes[:n]),
            offset=offset[rows],
        )


@dataclass(eq=False, kw_only=True)
class MarginalLikelihood:
    """A function of the parameters (β, θ, φ), where L = Σθ_k E_k. φ may be absent."""

    blocks: tuple[SubjectBlock, ...]
    groups: Groups
    family: Family
    patterns: Array  #: (k, q, q) E
    tick: Callable[[], object] = int  #: called at each evaluation, to show progress

    @property
    def beta(self) -> slice:
        return slice(0, len(self.blocks[0].x))

    @property
    def theta(self) -> slice:
        return slice(self.beta.stop, self.beta.stop + len(self.patterns))

    @property
    def phi(self) -> slice:
        free = self.family.has_scale or self.family.has_alpha
        return slice(self.theta.stop, self.theta.stop + free)

    def factor(self, parameters: Array) -> Array:
        """L: (q, q)."""
        return np.einsum("k,kij->ij", parameters[self.theta], self.patterns)

    def at(
        self, parameters: Array, rule: Rule, near: "LikelihoodPoint | None" = None
    ) -> "LikelihoodPoint":
        """Evaluate, starting each subject's search from its mode in ``near``."""
        factor, phi = self.factor(parameters), float(parameters[self.phi].sum())
        integrals = []
        for k, block in enumerate(self.blocks):
            y, eta = block.y, block.offset + _combine(parameters[self.beta], block.x)
            if self.family.is_linear:  # a large mean would cost the residuals precision
                y, eta = y - eta, np.zeros_like(eta)
            density = density_of(self.family)(self.family, y, block.weights, phi)
            start = near.integrals[k].mode if near else np.zeros_like(block.z[:, 0])
            integrals.append(
                integrate(
                    density,
                    eta,
                    block.z,
                    factor,
                    rule,
                    start=start,
                    subjects=block.subjects,
                )
            )
        self.tick()
        return LikelihoodPoint(self, parameters, rule, tuple(integrals))


@dataclass(frozen=True, eq=False)
class LikelihoodPoint:
    """The likelihood at one point, by one rule."""

    likelihood: MarginalLikelihood
    parameters: Array
    rule: Rule
    integrals: tuple[Integral, ...]

    def moved(self, change: Array) -> "LikelihoodPoint":
        return self.likelihood.at(self.parameters + change, self.rule, self)

    @cached_property
    def loglik(self) -> float:
        """Without the terms that have no parameter."""
        return float(sum(part.loglik.sum() for part in self.integrals))

    @cached_property
    def score(self) -> Array:
        own, score = self.likelihood, np.zeros(len(self.parameters))
        for block, part in self._parts():
            score[own.beta] += _flat(block.x) @ part.by_eta.ravel()
            score[own.theta] += _flat(own.patterns) @ part.by_factor.sum(axis=2).ravel()
            score[own.phi] += part.by_dispersion.sum()
        return score

    def subject_scores(self) -> Array:
        """Each subject's part of the score: (parameters, subjects)."""
        own = self.likelihood
        scores = np.empty((len(self.parameters), len(own.groups)))
        for block, part in self._parts():
            chosen = block.subjects
            scores[own.beta, chosen] = np.einsum("pmn,mn->pn", block.x, part.by_eta)
            scores[own.theta, chosen] = np.tensordot(own.patterns, part.by_factor, 2)
            scores[own.phi, chosen] = part.by_dispersion
        return scores

    def residuals(self) -> Array:
        """The derivative of the log likelihood in each row's η: (rows,)."""
        residuals = np.empty(len(self.likelihood.groups.codes))
        for block, part in self._parts():
            real = block.weights > 0
            residuals[block.rows[real]] = part.by_eta[real]
        return residuals

    def modes(self) -> Array:
        """The most likely u of each subject: (q, subjects)."""
        modes = np.empty((self.rule.q, len(self.likelihood.groups)))
        for block, part in self._parts():
            modes[:, block.subjects] = part.mode
        return modes

    @cached_property
    def working_information(self) -> Array:
        """Σ X'WX - X'WAH⁻¹A'WX, which is β's information in a linear model: (p, p)."""
        information = np.zeros((self.likelihood.beta.stop,) * 2)
        for block, part in self._parts():
            weighted = block.x * part.curvature
            absorbed = _flat(np.einsum("pmn,jmn->pjn", weighted, part.spread))
            information += _flat(weighted) @ _flat(block.x).T - absorbed @ absorbed.T
        return information

    def own_information(self, directions: Array) -> Array:
        """Each subject's working information times its (p, subjects) direction."""
        products = np.empty_like(directions)
        for block, part in self._parts():
            eta = np.einsum("pmn,pn->mn", block.x, directions[:, block.subjects])
            absorbed = np.einsum("jmn,mn->jn", part.spread, part.curvature * eta)
            left = part.curvature * (
                eta - np.einsum("jmn,jn->mn", part.spread, absorbed)
            )
            products[:, block.subjects] = np.einsum("pmn,mn->pn", block.x, left)
        return products

    def restriction(self, penalty: Array) -> tuple[float, Array]:
        """What REML adds in a linear model, -log|B + S|/2, and its gradient."""
        own, information = self.likelihood, self.working_information
        penalised = information + np.diag(penalty)
        covariance, by_factor = np.linalg.inv(penalised), np.zeros_like(own.patterns[0])
        for block, part in self._parts():
            z, spread = block.z * part.curvature, part.spread
            absorbed = np.einsum("pmn,jmn->pjn", block.x, spread * part.curvature)
            left = np.einsum("pmn,cmn->pcn", block.x, z)
            left -= np.einsum(
                "pjn,cjn->pcn", absorbed, np.einsum("cmn,jmn->cjn", z, spread)
            )
            right = _combine(
                covariance, np.einsum("pjn,jin->pin", absorbed, part.inverse)
            )
            by_factor += np.einsum("pcn,pin->ci", left, right)
        gradient = np.zeros(len(self.parameters))
        gradient[own.theta] = _flat(own.patterns) @ by_factor.ravel()
        # Scaling σ and L together only scales B.
        gradient[own.phi] = (
            np.sum(covariance * information) - gradient @ self.parameters
        )
        return -np.linalg.slogdet(penalised)[1] / 2, gradient

    def _parts(self) -> Iterator[tuple[SubjectBlock, Integral]]:
        return zip(self.likelihood.blocks, self.integrals, strict=True)


def _flat(array: Array) -> Array:
    return array.reshape(len(array), -1)


def _combine(coefficients: Array, columns: Array) -> Array:
    """``coefficients`` times the first axis of ``columns``."""
    return (coefficients @ _flat(columns)).reshape(
        *coefficients.shape[:-1], *columns.shape[1:]
    )
