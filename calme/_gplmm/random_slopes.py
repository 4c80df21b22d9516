"""Warn of a random slope that the data show, the model lacks, and the estimates feel.

Under a link that is not linear, leaving one out biases the coefficients, and the sandwich
cannot allow for that. A score test finds the likeliest, and a refit tells whether it matters.
"""

from dataclasses import replace

import numpy as np

from calme._core.families.negative_binomial import NegativeBinomial
from calme._core.messages import Notes
from calme._core.outcomes.glmm import GlmmData, GlmmFit, GlmmProblem
from calme._gplmm import checks
from calme._gplmm.model import FittedModel, LikelihoodOptions

#: The score's z that earns a refit, and the gain in log likelihood that is then significant.
_SUSPECT, _GAIN = 1.3, 2.6
#: A refit matters if it moves a slope by this many SEs, or widens its model SE so much.
_SHIFT, _WIDENING = 0.5, 1.2
_MOST_TESTED, _MOST_EFFECTS = 5, 2
#: With more rows a refit is slow, and a test this significant suffices.
_MOST_ROWS, _OVERWHELMING = 20_000, 5.0


def check_left_out_slopes(
    model: FittedModel, options: LikelihoodOptions, notes: Notes
) -> None:
    design, fit = model.design, model.fit
    is_safe = design.family.is_linear and options.se != "model"
    if is_safe or fit.problem.data.z.shape[1] > _MOST_EFFECTS:
        return
    statistics = {k: fit.random_slope_statistic(k) for k in _candidates(model)}
    column = max(statistics, key=statistics.__getitem__, default=None)
    if column is None or statistics[column] < _SUSPECT:
        return
    # Overdispersion would pass for a slope. Only for counts can a refit tell them apart.
    is_blurred = checks.overdispersion(design.offset + model.eta, design) is not None
    if design.sample.rows > _MOST_ROWS:
        is_clear = statistics[column] > _OVERWHELMING and not is_blurred
        effect = "That biases the estimates and their SEs" if is_clear else ""
    else:
        is_blurred &= not design.family.is_count
        effect = "" if is_blurred else _effect(fit, column, options)
    if effect:
        name = design.fixed.names[design.fixed_columns][column]
        notes.warn(
            f"The subjects differ in their slopes on '{name}', and the model leaves that out. "
            f"{effect}. Add '{name}' to the random part."
        )


def _candidates(model: FittedModel) -> list[int]:
    """The main effects of numbers that change within subjects, the largest first."""
    design, fit = model.design, model.fit
    groups, variables = design.sample.groups, design.fixed.variables
    columns = [
        k
        for k, factors in enumerate(design.fixed.factors[design.fixed_columns])
        if len(factors) == 1
        and variables[factors[0]].kind in ("number", "boolean")
        and factors not in design.random_matrix.factors
        and groups.varies(fit.problem.data.x[:, k]).mean() > 0.5
    ]
    sizes = np.abs(fit.coefficients) / np.sqrt(np.diag(fit.covariance))
    return sorted(columns, key=lambda k: -sizes[k])[:_MOST_TESTED]


def _effect(fit: GlmmFit, column: int, options: LikelihoodOptions) -> str:
    """What adding the slope does, in a sentence; empty if that is little."""
    data, smaller = fit.problem.data, fit
    if data.family.is_count and not data.family.has_alpha:
        data = replace(data, family=NegativeBinomial(data.family.link))
        smaller = _fitted(data) or fit
        if smaller.random_slope_statistic(column) < _SUSPECT:
            return ""
    x = data.x[:, column]
    larger = _fitted(replace(data, z=np.column_stack([data.z, x - x.mean()])))
    if larger is None or larger.loglik() - smaller.loglik() < _GAIN:
        return ""
    before, after = (
        np.sqrt(own.covariance[column, column]) for own in (smaller, larger)
    )
    shift = abs(larger.coefficients[column] - smaller.coefficients[column]) / after
    if shift > _SHIFT:
        return f"Allowing for it moves the coefficient by {shift:.1f} SEs"
    if options.se == "model" and after > _WIDENING * before:
        return f"Allowing for it makes the SE {after / before:.1f} times as large"
    return ""


def _fitted(data: GlmmData) -> GlmmFit | None:
    problem = GlmmProblem.of(data)
    fit = problem and GlmmFit.of(problem)
    return fit if fit and fit.maximum.converged else None
