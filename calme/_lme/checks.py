"""The steps of `calme.lme` that can refuse the data, or leave a note about them."""

from dataclasses import replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.identifiability import check_design_identified
from calme._core.errors import CalmeError, ConvergenceError, DataError
from calme._core.messages import Notes, listing
from calme._core.numerics.mixed import MixedProblem
from calme._core.outcomes.mixed import OrdinaryMixed, RowWeighting, design_problem
from calme._core.results.random_effects import RandomEffects
from calme._distortion.design import Distortion
from calme._lme.estimators import AveragedMixed

_BOUNDARY = (
    "The covariance of the subject effects is singular: a variance is 0, or a "
    "correlation is 1 or -1. That is a valid fit, but a simpler random part may do."
)
#: The factors by which the paper's rescaling may differ from the default unremarked:
#: for a variance component, and for the mean square of the predicted subject effects.
_VARIANCES_APART, _EFFECTS_APART = 1.25, 2.0
#: A confounder with less of its variance within subjects is constant there.
_ROUNDING = 1e-12


def checked_problem(design: Design, notes: Notes, *, reml: bool) -> MixedProblem:
    """The design's own mixed model, if its variance components can be estimated."""
    problem = design_problem(design, reml=reml)
    if not problem.df_resid.any():
        raise DataError(
            f"No subject in '{design.group}' has more rows than its effects "
            f"{listing(design.random_matrix.names)}, so these cannot be told from the "
            "residual. Use a simpler random part, such as '~ 1 | id'."
        )
    check_design_identified(design, notes)
    return problem


def converged_fit(design: Design, problem: MixedProblem) -> OrdinaryMixed:
    model = OrdinaryMixed.of(problem, RowWeighting.of(design))
    rounding = 1e-20 * design.y.var() * design.prior_weights.mean()
    if not model.fit.converged[0] or model.fit.scale[0] < rounding:
        raise ConvergenceError(
            f"The mixed model for '{design.response.label}' did not converge. Check "
            "that the response varies within subjects by more than the predictors "
            "explain, or use a simpler random part."
        )
    return model


def own_effects(design: Design, model: OrdinaryMixed, notes: Notes) -> RandomEffects:
    fit, singular = model.fit, bool(model.fit.singular[0])
    if singular:
        notes.add(_BOUNDARY)
    return RandomEffects(
        design.random_matrix.names,
        fit.cov_re[0],
        float(fit.scale[0]),
        model.effects(),
        singular,
        model.problem.diagonal,
    )


def rescaled_effects(
    design: Design, model: AveragedMixed, notes: Notes
) -> RandomEffects:
    variances, in_bins = model.variances, model.fit.estimates.singular
    cov = variances.on_axes[0]
    if in_bins.any():
        notes.add(
            f"In {in_bins.sum()} of {len(in_bins)} bins the subject effects' covariance "
            "is at the boundary, as is usual in small bins."
        )
    if variances.projected[0]:
        notes.add(
            "The rescaled covariance of the subject effects was not positive definite. "
            "Its variances are kept, and its correlations moved to the boundary."
        )
    sd = np.sqrt(np.diag(cov))
    singular = not sd.all() or np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < 1e-8
    return RandomEffects(
        design.random_matrix.names,
        variances.cov_re[0],
        float(variances.scale[0]),
        model.effects(),
        bool(singular),
        model.binned.mixed.diagonal,
    )


def subject_confounder(design: Design, distortion: Distortion) -> Array | None:
    """Each subject's mean confounder, if those means can be binned: (rows,)."""
    groups = design.sample.groups
    means = groups.means(distortion.u)
    if distortion.categorical and groups.varies(distortion.u).any():
        return None
    return means[groups.codes] if np.ptp(means) > 1e-9 * np.ptp(distortion.u) else None


def warn_of_averaging(distortion: Distortion, means: Array, notes: Notes) -> None:
    within = np.var(distortion.u - means) / np.var(distortion.u)
    if within > _ROUNDING:
        share = f"{within:.1%}" if within >= 0.001 else "under 0.1%"
        notes.warn(
            f"'{distortion.confounder.label}' changes between visits ({share} of its "
            "variance), but bins use each subject's mean. That leaves distortion in the "
            "changes within subjects, and even a few percent can bias a slope badly. Use "
            "method='spline', which takes each row's own value."
        )


def rescaling_sources(design: Design, distortion: Distortion) -> Array:
    """For each random column, the fixed column that is distorted in the same way."""
    fixed, random = design.matrices
    sources = []
    for name, incidence in zip(random.names, distortion.in_random, strict=True):
        source = name if incidence.any() else "Intercept"
        if (
            source not in fixed.names
            or incidence.sum() > 1
            or not fixed.terms.intercept
        ):
            raise CalmeError(
                f"rescale='coefficients' cannot rescale the random effect '{name}': it "
                "needs a fixed intercept, and each distorted random column to be a "
                "fixed column with one distorted variable. Use rescale='distortions'."
            )
        sources.append(fixed.names.index(source))
    return np.array(sources)


def check_paper_rescaling(design: Design, model: AveragedMixed, notes: Notes) -> None:
    """Warn where ``rescale="coefficients"`` is far from the default, which is sounder."""

    def sizes(m: AveragedMixed) -> Array:
        cov, scale = m.variances.cov_re[0], m.variances.scale
        return np.hstack([np.diag(cov), scale, np.square(m.effects()).mean(axis=0)])

    names = design.random_matrix.names
    labels = [
        *(f"var({name})" for name in (*names, "Residual")),
        *(f"the subject effects of {name}" for name in names),
    ]
    limits = np.repeat([_VARIANCES_APART, _EFFECTS_APART], [len(names) + 1, len(names)])
    with np.errstate(all="ignore"):
        ratio = sizes(model) / sizes(replace(model, sources=None))
    apart = (ratio > limits) | (ratio < 1 / limits)
    if apart.any():
        notes.warn(
            "rescale='coefficients' is far from the default for "
            f"{', '.join(np.array(labels)[apart])}. It fails when a coefficient is near "
            "zero, overall or in one bin, or the bins differ much in size. Report "
            "rescale='distortions'."
        )
