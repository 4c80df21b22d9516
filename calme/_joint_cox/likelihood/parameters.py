"""The parameters of the joint likelihood.

The normal distribution of X is written as q regressions, of X_j on 1, Z and the earlier
features, each with a log SD. Any values of these give a valid covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class JointParameters:
    """In the order of their vector."""

    eta: Array  #: (p,)
    gamma: float
    log_hazards: Array  #: (K,)
    regressions: Array  #: (q, 1 + p + q) on 1, Z and X, with zeros from X_j on
    log_sds: Array  #: (q,) of the regressions
    log_error_sd: float

    @classmethod
    def of_moments(
        cls, log_hazards: Array, means: Array, covariance: Array, error_variance: float
    ) -> "JointParameters":
        """With no effect on the hazard. ``means`` is (q, 1 + p)."""
        factor = np.linalg.cholesky(covariance)
        unmixing = np.linalg.inv(factor / np.diag(factor))
        return cls(
            eta=np.zeros(means.shape[1] - 1),
            gamma=0.0,
            log_hazards=log_hazards,
            regressions=np.hstack([unmixing @ means, -np.tril(unmixing, -1)]),
            log_sds=np.log(np.diag(factor)),
            log_error_sd=np.log(error_variance) / 2,
        )

    @cached_property
    def free(self) -> Array:
        """True for the entries of ``regressions`` that are parameters."""
        q, columns = self.regressions.shape
        return np.tri(q, columns, len(self.eta), dtype=bool)

    @property
    def vector(self) -> Array:
        free, log_sds = self.regressions[self.free], [*self.log_sds, self.log_error_sd]
        return np.array([*self.eta, self.gamma, *self.log_hazards, *free, *log_sds])

    def moved(self, step: Array) -> "JointParameters":
        sizes = [
            len(self.eta),
            1,
            len(self.log_hazards),
            self.free.sum(),
            len(self.log_sds),
        ]
        eta, gamma, log_hazards, free, log_sds, log_error_sd = np.split(
            self.vector + step, np.cumsum(sizes)
        )
        regressions = np.zeros_like(self.regressions)
        regressions[self.free] = free
        return JointParameters(
            eta=eta,
            gamma=gamma[0],
            log_hazards=log_hazards,
            regressions=regressions,
            log_sds=log_sds,
            log_error_sd=log_error_sd[0],
        )

    @cached_property
    def whitening(self) -> Array:
        """The matrix that takes (1, Z, X) to q standard normal residuals."""
        q, columns = self.regressions.shape
        own = np.eye(q, columns, columns - q)
        return (own - self.regressions) * np.exp(-self.log_sds)[:, None]

    def moments(self) -> tuple[Array, Array]:
        """The (q, 1 + p) coefficients of the mean of X, and its (q, q) covariance."""
        on_covariates, on_features = np.hsplit(self.whitening, [len(self.eta) + 1])
        factor = np.linalg.inv(on_features)
        return -factor @ on_covariates, factor @ factor.T
