"""Fit a design as it stands by likelihood, with bases large enough for its curves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.identifiability import check_design_identified
from calme._core.formula.markers import Smooth
from calme._core.inference.bootstrap import Resampling
from calme._core.messages import Notes
from calme._core.outcomes.glmm import GlmmData, GlmmFit, GlmmProblem
from calme._core.progress import progress_bar
from calme._core.results.likelihood import Likelihood
from calme._core.results.random_effects import RandomEffects
from calme._gplmm import checks
from calme._gplmm.design import CurveColumns, SubjectColumns

#: Below this p-value a basis is too small, and unless k= fixed it, grows up to the size.
_TOO_SMALL, _LARGEST_BASIS = 0.002, 59


@dataclass(frozen=True, kw_only=True)
class LikelihoodOptions:
    nodes: int | None
    reml: bool
    se: str
    resampling: Resampling


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """The plain fit, which knows nothing of any correction that made its design."""

    design: Design
    curves: CurveColumns
    subjects: SubjectColumns
    fit: GlmmFit

    @cached_property
    def population_eta(self) -> Array:
        """The linear predictor without the offset and the subjects' part: (rows,)."""
        return self.fit.problem.data.x @ self.fit.coefficients

    @cached_property
    def eta(self) -> Array:
        """The same with the subjects' part."""
        data = self.fit.problem.data
        own = np.einsum("nq,nq->n", data.z, self.fit.effects[data.groups.codes])
        return self.population_eta + own

    @property
    def subject_variances(self) -> Array:
        """The variance of the subject's part of each row's η: (rows,)."""
        root = self.fit.problem.z_basis @ self.fit.factor
        return np.square(self.fit.problem.data.z @ root).sum(axis=1)

    @property
    def edf(self) -> list[float]:
        """Each curve's effective degrees of freedom: its wiggles', and 1 for its line."""
        return [1 + float(self.fit.edf[own].sum()) for own in self.curves.penalised]

    @property
    def method(self) -> str:
        if self.design.family.is_linear:
            return "REML" if self.fit.problem.data.reml else "maximum likelihood"
        return f"maximum likelihood; {self.fit.maximum.point.rule}"

    def likelihood(self) -> Likelihood:
        value = self.fit.loglik(self.design.totals)
        if (
            self.fit.problem.data.reml
        ):  # count each line in its units, as a term would be
            curves = zip(self.curves.terms, self.curves.positions, strict=True)
            value += sum(
                np.log(term.basis.slope) for term, own in curves if own[1] >= 0
            )
        return Likelihood(
            value=value,
            parameters=float(self.fit.edf.sum()),
            observations=self.design.sample.rows,
        )

    def refitted(
        self, x: Array, z: Array, y: Array, counts: Array
    ) -> "FittedModel | None":
        """The fit of a resample, from (rows, ...) values of the design's own matrices."""
        own, first = self.fit.problem.data, self.curves.first
        x = np.hstack([x[:, self.design.fixed_columns], own.x[:, first:]])
        z = np.hstack([z, own.z[:, z.shape[1] :]])
        data = replace(own, x=x, z=z, y=y).resampled(counts)
        if not data.has_maximum():
            return None
        fit = self.fit.refitted(data)
        return replace(self, fit=fit) if fit.maximum.converged else None

    def random_effects(self, factor: float = 1.0) -> RandomEffects:
        """The subjects' effects times ``factor``. A curve is summed up by its height."""
        design, fit, data = self.design, self.fit, self.fit.problem.data
        names, cov, effects = design.random_matrix.names, fit.cov_re, fit.effects
        roots = fit.factor
        if design.subject_curve is not None:
            slopes = list(range(1, len(names)))
            curve = np.delete(np.arange(len(cov)), slopes)
            z = data.z[:, curve]
            own = np.einsum("nq,nq->n", z, effects[:, curve][data.groups.codes])
            # The wiggles share an SD, which would overstate some and understate others.
            wiggles = np.arange(len(cov) - data.shared, len(cov))
            cov[wiggles, wiggles] *= fit.mean_squares[wiggles]
            variance = np.sum(cov[np.ix_(curve, curve)] * (z.T @ z)) / len(z)
            cov = cov[np.ix_([*slopes, 0], [*slopes, 0])]
            cov[-1, -1] = variance
            names = (*names[1:], design.subject_curve.label)
            effects = np.column_stack([effects[:, slopes], data.groups.means(own)])
            roots = roots[
                [*slopes, curve[np.linalg.norm(roots[curve], axis=1).argmax()]]
            ]
        return RandomEffects(
            names=names,
            cov=factor**2 * cov,
            scale=fit.scale,
            effects=factor * effects,
            singular=bool(np.linalg.svd(roots, compute_uv=False)[-1] < fit.least_sd),
            diagonal=data.diagonal,
            scale_is_fixed=not design.family.has_scale,
        )


def fit_model(design: Design, options: LikelihoodOptions, notes: Notes) -> FittedModel:
    """Check the design, fit it, and say what a reader should know."""
    checks.check_response(design)
    if options.se != "model":
        checks.check_lone_subjects(design)
    check_design_identified(design, notes)
    sizes: dict[Smooth, int] = {}
    while True:
        model = _fit_once(design, CurveColumns.of(design, sizes), options)
        small = _too_small(model)
        larger = {s: k for s, k in small.items() if s.k is None and k <= _LARGEST_BASIS}
        if not larger:
            break
        sizes |= larger
    for smooth, k in small.items():
        notes.warn(
            f"{smooth.label} has more detail than its basis can follow, so its intervals "
            f"may miss the truth. Give it k={min(k, 200)}, or transform "
            f"'{smooth.variable.label}' so that the curve turns evenly over its range."
        )
    for term, edf in zip(model.curves.terms, model.edf, strict=True):
        checks.review_spacing(
            term.smooth, design.values[term.smooth.variable], edf, notes
        )
    checks.review_curves(model.curves, design, notes)
    checks.review(model.fit, design.offset + model.eta, design, options.se, notes)
    return model


def _fit_once(
    design: Design, curves: CurveColumns, options: LikelihoodOptions
) -> FittedModel:
    assert design.formula.random is not None
    subjects, own = SubjectColumns.of(design), design.subject_curve
    z = subjects.joined(
        design.random_matrix.values, design.values[own.variable] if own else None
    )
    checks.check_nodes(None if design.family.is_linear else options.nodes, z.shape[1])
    data = GlmmData(
        family=design.family,
        y=design.y,
        x=np.hstack(
            [design.fixed.values[:, design.fixed_columns], curves.on(design.frame)]
        ),
        z=z,
        weights=design.prior_weights,
        offset=design.offset,
        groups=design.sample.groups,
        smooths=curves.penalised,
        shared=subjects.wiggles,
        diagonal=design.formula.random.diagonal,
        reml=options.reml,
    )
    problem = GlmmProblem.of(data)
    if problem is None:
        raise checks.no_start(design, data, curves)
    with progress_bar(
        "Likelihood", None, "evaluation", options.resampling.progress
    ) as bar:
        fit = GlmmFit.of(problem, options.nodes, bar.update)
    model = FittedModel(design=design, curves=curves, subjects=subjects, fit=fit)
    with np.errstate(all="ignore"):
        checks.check_maximum(fit, design.offset + model.eta, design)
    return model


def _too_small(model: FittedModel) -> dict[Smooth, int]:
    """The smooths that need more knots, each with the next size of basis."""
    design, small = model.design, {}
    residuals = (
        model.fit.maximum.point.residuals() if model.curves.terms else np.empty(0)
    )
    for term in model.curves.terms:
        own = residuals * term.multiplier(design.frame)
        if (
            term.basis.sufficiency_test(design.values[term.smooth.variable], own)
            < _TOO_SMALL
        ):
            small[term.smooth] = term.basis.finer_size
    return small
