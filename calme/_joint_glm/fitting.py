"""Fit a joint design by one method, and label the answer."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.bootstrap import Resampling
from calme._core.inference.sandwich import sandwich
from calme._core.messages import Notes
from calme._core.results.coefficients import Coefficients
from calme._core.results.likelihood import Likelihood
from calme._joint_glm import checks
from calme._joint_glm.equations import naive_equations
from calme._joint_glm.estimators import CONDITIONED, JointProblem
from calme._joint_glm.mixture.estimate import Mixture
from calme._joint_glm.mixture.firth import firth_logistic
from calme._joint_glm.mixture.profile import Profile
from calme._joint_glm.prediction import Predictor
from calme._joint_glm.reliability import Reliability
from calme._joint_glm.results import JointGlmFit
from calme._joint_glm.several import MarkersProblem, Problem
from calme._trajectories.design import JointDesign
from calme._trajectories.results import MarkerErrors


def fit_joint(
    design: JointDesign, method: str, se: str, resampling: Resampling, notes: Notes
) -> JointGlmFit:
    problem = _problem(design)
    checks.check_residual(design, problem)
    reliability = Reliability.of(problem, design.markers)
    labeller = _Labeller(design, problem, reliability, resampling)
    naive_root = _naive_root(design, problem, method, notes)
    if method == "naive":
        return labeller.fit(method, naive_root, se, notes)
    naive = labeller.fit("naive", naive_root, "model", notes.quiet_copy())
    root = problem.solve(method)
    if root is None:
        raise checks.no_root(design, problem, method, reliability)
    checks.warn_of_errors(design, notes)
    checks.warn_of_weak_data(design, problem, root, se, notes)
    if design.family.is_count and method in CONDITIONED:
        checks.warn_of_overdispersion(design, problem, root, notes)
    check = None
    if method == "mixture" and reliability.is_poor:
        if (other := problem.solve("conditional")) is not None:
            check = labeller.fit("conditional", other, "sandwich", notes.quiet_copy())
        checks.warn_of_poor_mixture(design, reliability, check is not None, notes)
    fit = labeller.fit(method, root, se, notes, naive, check)
    if design.family.is_binary and method in CONDITIONED:
        checks.warn_of_doubtful_root(fit, reliability, notes)
    return replace(fit, _notes=tuple(notes))


def _problem(design: JointDesign) -> Problem:
    markers, endpoint = design.markers, (design.family, design.y, design.covariates)
    if len(markers) == 1:
        return JointProblem.of(*endpoint, markers.visits[0].lines)
    return MarkersProblem.of(*endpoint, markers.readings)


def _naive_root(
    design: JointDesign, problem: Problem, method: str, notes: Notes
) -> Array:
    """Under separation only the mixture goes on, and its naive fit is then Firth's."""
    root, cohort = problem.solve("naive"), problem.cohort
    if root is not None:
        return root
    separating = checks.separating_terms(design)
    if method == "mixture" and separating and isinstance(problem, JointProblem):
        beta = firth_logistic(cohort.y, np.vstack([cohort.covariates, cohort.x]))
        if beta is not None:
            checks.warn_of_separation(design, separating, notes)
            return np.append(beta, problem.cohort.error_variance)
    raise checks.no_naive_root(design, separating)


@dataclass(frozen=True, eq=False)
class _Labeller:
    """Gives a root its standard errors, in the user's units."""

    design: JointDesign
    problem: Problem
    reliability: Reliability
    resampling: Resampling

    def fit(
        self,
        method: str,
        root: Array,
        se: str,
        notes: Notes,
        naive: JointGlmFit | None = None,
        check: JointGlmFit | None = None,
    ) -> JointGlmFit:
        design, problem, k = self.design, self.problem, len(self.design.names)
        checks.warn_of_marker_model(design, problem, notes)
        units = problem.coordinates.units(
            design.family, design.markers.basis, len(problem.pairs)
        )
        mixture = (
            problem.mixture
            if method == "mixture" and isinstance(problem, JointProblem)
            else None
        )
        influences, draws = units @ problem.influences(method, root), None
        if se == "bootstrap":
            draws = design.bootstrap(
                partial(_replicate, problem, method, units), self.resampling, notes
            )
            covariance = draws.covariance(len(root))
        elif se == "sandwich":
            covariance = sandwich(influences)
        elif mixture is not None:
            covariance = units @ mixture.covariance @ units.T
        else:
            covariance = self._naive_covariance(root, units)
        estimate, errors = units @ root, np.sqrt(np.diag(covariance))
        first = len(root) - len(problem.pairs)
        return JointGlmFit(
            _title="Joint model of an endpoint and a trajectory",
            _formula=str(design.formula),
            _sample=design.sample,
            _notes=tuple(notes),
            _draws=draws,
            _coefficients=Coefficients(
                design.names, estimate[:k], covariance[:k, :k], se
            ),
            _design=design,
            _method=method,
            _errors=MarkerErrors(problem.pairs, estimate[first:], errors[first:]),
            _subject_influences=influences[:k],
            _predictor=Predictor.of(problem, method, root, mixture),
            _dispersion=(estimate[k], errors[k]) if design.family.has_scale else None,
            _reliability=self.reliability.features,
            _profile=None if mixture is None else self._profile(mixture, units[:k]),
            _maximised=None if mixture is None else self._likelihood(mixture),
            _naive=naive,
            _check=check,
        )

    def _naive_covariance(self, root: Array, units: Array) -> Array:
        """A GLM's usual one, with NaN for the variances."""
        k, cohort = len(self.design.names), self.problem.cohort
        theta = root[: -len(self.problem.pairs)]
        information = -naive_equations(cohort, theta).jacobian()[:k, :k]
        dispersion = theta[k] if cohort.family.has_scale else 1.0
        covariance, beta = np.full_like(units, np.nan), units[:k, :k]
        covariance[:k, :k] = dispersion * beta @ np.linalg.inv(information) @ beta.T
        return covariance

    def _likelihood(self, mixture: Mixture) -> Likelihood:
        visits, scale = (
            self.design.markers.visits[0],
            self.problem.coordinates.marker_scale,
        )
        return Likelihood(
            value=mixture.log_likelihood - len(visits.w) * float(np.log(scale)),
            parameters=len(mixture.best.point),
            observations=len(self.design.y),
        )

    def _profile(self, mixture: Mixture, units: Array) -> Profile:
        baseline = np.ones(len(self.design.fixed.names))
        return Profile(
            objective=mixture.likelihood,
            best=mixture.best,
            contrasts=units @ mixture.root_gradient,
            df=np.append(baseline, 1 + self.reliability.may_be_constant),
        )


def _replicate(problem: Problem, method: str, units: Array, counts: Array) -> Array:
    return problem.replicate(method, counts, len(units)) @ units.T
