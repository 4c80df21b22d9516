"""The steps of `calme.lme` by bins that can refuse the data, or warn about them."""

from dataclasses import replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.messages import Notes
from calme._core.results.random_effects import RandomEffects
from calme._distortion.design import Distortion
from calme._lme.estimators import AveragedMixed

#: The factors by which the paper's rescaling may differ from the default unremarked:
#: for a variance component, and for the mean square of the predicted subject effects.
_VARIANCES_APART, _EFFECTS_APART = 1.25, 2.0
#: A confounder with less of its variance within subjects is constant there.
_ROUNDING = 1e-12
#: In at least 95% of sound studies, the bins' variances exceed those of one fit by a share
#: below _CHANCE/√subjects. A share below _TOLERATED is never remarked.
_CHANCE, _TOLERATED = 10, 0.3
#: An excess that adds less than this share of the residual variance does not matter.
_NEGLIGIBLE = 0.1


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
    for name, powers in zip(random.names, distortion.random_map.powers, strict=True):
        source = name if powers.any() else "Intercept"
        if source not in fixed.names or not fixed.terms.intercept:
            raise CalmeError(
                f"rescale='coefficients' cannot rescale the random effect '{name}': it "
                "needs a fixed intercept, and each distorted random column to be a "
                "fixed column too. Use rescale='distortions'."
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


def check_variances(design: Design, model: AveragedMixed, notes: Notes) -> None:
    """Warn where the bins inflate a variance, which none of them can estimate below 0."""
    variances, random = model.variances, design.random_matrix
    averaged, pooled = np.diag(variances.cov_re[0]), model.pooled_variances()
    excess = (averaged - pooled) * (random.values**2).mean(axis=0) / variances.scale[0]
    limit = 1 + max(_CHANCE / np.sqrt(len(design.sample.groups)), _TOLERATED)
    inflated = (averaged > limit * pooled) & (excess > _NEGLIGIBLE)
    if inflated.any():
        k = int(inflated.argmax())
        notes.warn(
            f"The bins give var({random.names[k]}) = {averaged[k]:.3g}, and one fit to "
            f"the restored data gives {pooled[k]:.3g}. Bins with few subjects or visits "
            "overstate variances. Use method='spline' for the variance components."
        )
