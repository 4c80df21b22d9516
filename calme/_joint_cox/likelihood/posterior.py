"""One block of subjects, and the distribution of their features given their data.

Arrays have the G nodes, then the P points of the cumulative hazard, then the b subjects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.outcomes.glmm.rules import Rule
from calme._joint_cox.likelihood.parameters import JointParameters
from calme._joint_cox.likelihood.pieces import POINTS_PER_PIECE

_MODE_ITERATIONS = 100
#: Twice the gain of the last step to a mode. The nodes need it only roughly.
_AT_MODE = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class FollowUpBlock:
    """The true marker at a time is its row of a path times (1, X)."""

    subjects: Array  #: (b,) their positions among all
    event: Array  #: (b,)
    piece: Array  #: (b,) that holds T
    regressors: Array  #: (1 + p, b) 1 and Z
    products: Array  #: (q + 1, q + 1, b) of [D W]
    readings: Array  #: (b,) their number
    end: Array  #: (1 + q, b) the path at T
    path: Array  #: (1 + q, P, b)
    log_lengths: Array  #: (P, b) the points' weights


class FeaturePosterior:
    """The likelihood of a block, and expectations over each subject's nodes."""

    def __init__(
        self, block: FollowUpBlock, theta: JointParameters, rule: Rule
    ) -> None:
        self.block, self.theta, (self._nodes, log_mass) = block, theta, rule.points
        risk = theta.eta @ block.regressors[1:]
        pieces = len(block.log_lengths) // POINTS_PER_PIECE
        baseline = theta.log_hazards[:pieces].repeat(POINTS_PER_PIECE)[:, None]
        offset = block.log_lengths + baseline + risk
        self._precision = np.exp(-2 * theta.log_error_sd)

        mode, lower = self._mode(offset)
        # (1, X) is ``affine`` times (1, node).
        affine = np.zeros((len(mode) + 1, len(mode) + 1, len(risk)))
        affine[0, 0], affine[1:, 0] = 1, mode
        affine[1:, 1:] = batched.triangular_inverse(lower).swapaxes(0, 1)
        self.x = self._nodes @ affine[1:]  #: (q, G, b)
        along = np.einsum("ipb,ijb->jpb", block.path, affine)
        self._marker = self._at_nodes(along)
        along *= theta.gamma
        along[0] += offset
        rises = self._at_nodes(along)
        self._rises = np.exp(rises, out=rises)
        self._by_piece = rises.reshape(len(rises), pieces, POINTS_PER_PIECE, -1).sum(
            axis=2
        )
        self._cumulative = self._by_piece.sum(axis=1)
        self._at_end = self._nodes @ np.einsum("ib,ijb->jb", block.end, affine)

        on_covariates, on_features = np.hsplit(theta.whitening, [len(block.regressors)])
        self._residuals = np.tensordot(on_features, self.x, 1)
        self._residuals += (on_covariates @ block.regressors)[:, None]
        self._squares = self._precision * self._rss()
        log_joint = (
            log_mass[:, None]
            - (self._squares + (self._residuals**2).sum(axis=0)) / 2
            + theta.gamma * block.event * self._at_end
            - self._cumulative
        )
        largest = log_joint.max(axis=0)
        weights = np.exp(log_joint - largest)
        total = weights.sum(axis=0)
        self.weights = weights / total  #: (G, b)
        #: (b,) each subject's log-likelihood
        self.values = (
            largest
            + np.log(total / batched.diagonal(lower).prod(axis=0))
            + block.event * (theta.log_hazards[block.piece] + risk)
            - block.readings * (theta.log_error_sd + np.log(2 * np.pi) / 2)
            - theta.log_sds.sum()
        )

    @property
    def expected_events(self) -> Array:
        """The mean of each subject's cumulative hazard: (b,)."""
        return np.einsum("gb,gb->b", self._cumulative, self.weights)

    @cached_property
    def scores(self) -> Array:
        """Each subject's score: (parameters, b)."""
        return np.einsum("kgb,gb->kb", self._node_scores, self.weights)

    def information(self) -> Array:
        """The mean curvature given X, less the variance of the score given X."""
        centred = self._node_scores - self.scores[:, None]
        centred *= np.sqrt(self.weights)
        centred = centred.reshape(len(centred), -1)
        information, of_hazard = -(centred @ centred.T), self._hazard_curvature()
        k = len(of_hazard)
        information[:k, :k] += of_hazard
        information[k:, k:] += self._marker_curvature(self.scores[k:].sum(axis=1))
        return information

    def _mode(self, offset: Array) -> tuple[Array, Array]:
        """Newton's method on a concave function, from the mode without the hazard's part.

        Returns the mode (q, b), and the Cholesky factor of the curvature (q, q, b).
        """
        block, theta = self.block, self.theta
        on_covariates, on_features = np.hsplit(theta.whitening, [len(block.regressors)])
        quadratic = self._precision * block.products[:-1, :-1]
        quadratic += (on_features.T @ on_features)[..., None]
        linear = self._precision * block.products[:-1, -1]
        linear -= on_features.T @ on_covariates @ block.regressors
        linear += theta.gamma * block.event * block.end[1:]
        slopes, offset = (
            theta.gamma * block.path[1:],
            offset + theta.gamma * block.path[0],
        )
        mode = _solve(batched.cholesky(quadratic), linear)
        for _ in range(_MODE_ITERATIONS):
            weighted = slopes * np.exp(offset + np.einsum("ipb,ib->pb", slopes, mode))
            gradient = (
                linear - np.einsum("ijb,jb->ib", quadratic, mode) - weighted.sum(axis=1)
            )
            lower = batched.cholesky(
                quadratic + np.einsum("ipb,jpb->ijb", weighted, slopes)
            )
            step = _solve(lower, gradient)
            mode = mode + step
            if not (step * gradient).sum(axis=0).max() > _AT_MODE:
                break
        return mode, lower

    def _at_nodes(self, coefficients: Array) -> Array:
        """From (1 + q, P, b) coefficients of (1, node) to values: (G, P, b)."""
        values = self._nodes @ coefficients.reshape(len(coefficients), -1)
        return values.reshape(-1, *coefficients.shape[1:])

    def _rss(self) -> Array:
        products = self.block.products
        fitted = np.einsum("ijb,jgb->igb", products[:-1, :-1], self.x)
        fitted -= 2 * products[:-1, -1, None]
        return products[-1, -1] + np.einsum("igb,igb->gb", fitted, self.x)

    @cached_property
    def _predictors(self) -> Array:
        """(1, Z, X) at the nodes: (1 + p + q, G, b)."""
        regressors = self.block.regressors[:, None].repeat(len(self._nodes), axis=1)
        return np.concatenate([regressors, self.x])

    @cached_property
    def _weighted_marker(self) -> Array:
        return self._rises * self._marker

    @cached_property
    def _node_scores(self) -> Array:
        """The score given X: (parameters, G, b)."""
        block, theta = self.block, self.theta
        in_piece = block.piece == np.arange(len(theta.log_hazards))[:, None]
        by_piece = (in_piece * block.event)[:, None].repeat(len(self._nodes), axis=1)
        by_piece[: self._by_piece.shape[1]] -= self._by_piece.swapaxes(0, 1)
        scaled = self._residuals * np.exp(-theta.log_sds)[:, None, None]
        feature, predictor = np.nonzero(theta.free)
        return np.concatenate(
            [
                block.regressors[1:, None] * (block.event - self._cumulative),
                [block.event * self._at_end - self._weighted_marker.sum(axis=1)],
                by_piece,
                scaled[feature] * self._predictors[predictor],
                self._residuals**2 - 1,
                [self._squares - block.readings],
            ]
        )

    def _hazard_curvature(self) -> Array:
        """The mean of ∫vv' dH, where v holds Z, the marker and the pieces' indicators."""
        covariates, pieces = self.block.regressors[1:], len(self.theta.log_hazards)
        (p, b), reached = covariates.shape, self._by_piece.shape[1]
        plain, first = np.zeros((2, pieces, b))
        plain[:reached] = np.einsum("gkb,gb->kb", self._by_piece, self.weights)
        at_points = np.einsum("gpb,gb->pb", self._weighted_marker, self.weights)
        first[:reached] = at_points.reshape(reached, -1, b).sum(axis=1)
        second = np.einsum("gpb,gpb->gb", self._weighted_marker, self._marker)
        upper = np.zeros((p + 1 + pieces,) * 2)
        upper[:p] = (
            covariates @ np.vstack([covariates * plain.sum(0), first.sum(0), plain]).T
        )
        upper[p, p:] = [np.vdot(second, self.weights), *first.sum(axis=1)]
        upper[p + 1 :, p + 1 :] = np.diag(plain.sum(axis=1))
        return np.triu(upper) + np.triu(upper, 1).T

    def _marker_curvature(self, score: Array) -> Array:
        """That of the regressions and the log SDs, given their total ``score``."""
        theta, predictors = (
            self.theta,
            self._predictors.reshape(len(self._predictors), -1),
        )
        products = (predictors * self.weights.ravel()) @ predictors.T
        feature, predictor = np.nonzero(theta.free)
        m, q = len(feature), len(theta.log_sds)
        curvature = np.zeros((len(score),) * 2)
        weights = (feature[:, None] == feature) * np.exp(-2 * theta.log_sds[feature])
        curvature[:m, :m] = weights * products[np.ix_(predictor, predictor)]
        curvature[np.arange(m), m + feature] = 2 * score[:m]
        curvature[m + feature, np.arange(m)] = 2 * score[:m]
        sizes = [*[len(self.values)] * q, self.block.readings.sum()]
        curvature[m:, m:] = np.diag(2 * (score[m:] + sizes))
        return curvature


def _solve(lower: Array, right: Array) -> Array:
    """Solve LL'x = ``right`` for each subject: (q, b)."""
    inverse = batched.triangular_inverse(lower)
    return np.einsum("jib,jb->ib", inverse, np.einsum("ijb,jb->ib", inverse, right))
