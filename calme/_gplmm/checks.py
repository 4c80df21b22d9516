"""What can go wrong in `calme.gplmm`, before and after the fit, and how to say it."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.variables import learn, require_numbers
from calme._core.errors import CalmeError, ConvergenceError, DataError, FormulaError
from calme._core.formula.markers import Smooth
from calme._core.messages import Notes, count, listing
from calme._core.numerics.scaling import whitener
from calme._core.outcomes.glm import separating_columns
from calme._core.outcomes.glmm import GlmmData, GlmmFit
from calme._gplmm.design import CurveColumns

#: Fewer subjects than this give poor clustered SEs.
_FEW_SUBJECTS = 10
_MOST_NODES, _MOST_IN_ALL = 201, 200_000
#: Pearson's statistic over the rows, above which a family's variance is too small.
_OVERDISPERSED = 1.2
#: A variable is crowded if its middle 90% takes less than this share of its range.
_CROWDED = 1 / 4
#: With more degrees of freedom than this, a curve over such a variable suffers.
_BENT = 3.0


def check_lone_subjects(design: Design) -> None:
    """Refuse a coefficient that one subject determines, as a sandwich would miss it."""
    x, sample = design.fixed.values, design.sample
    white = x @ whitener(x) / np.sqrt(len(x))
    leverage = sample.groups.sums(np.einsum("np,np->n", white, white))
    for subject in np.flatnonzero(leverage > 1 - 1e-9):
        own = white[sample.groups.codes == subject]
        others = np.eye(x.shape[1]) - own.T @ own
        if np.linalg.eigvalsh(others)[0] < 1e-10:
            assert sample.ids is not None
            sizes = range(1, len(others) + 1)
            column = next(
                k for k in sizes if np.linalg.eigvalsh(others[:k, :k])[0] < 1e-10
            )
            raise DataError(
                f"'{design.fixed.names[column - 1]}' rests on the one subject "
                f"'{sample.ids[subject]}', so it has no standard error across subjects. "
                "Merge that level with another, or remove the term."
            )


def check_by_variables(design: Design) -> None:
    for smooth in design.smooths:
        if smooth.by is None:
            continue
        by, values = learn(smooth.by, design.frame)
        if by.kind == "basis":
            require_numbers(by, values, "by= variable")
        groups = design.sample.groups
        if len(by.levels) >= len(groups) and not groups.varies(values).any():
            raise FormulaError(
                f"{smooth.label} would fit a separate curve to each subject. For subject "
                f"curves, write s({smooth.variable.label}) in both the fixed and the "
                "random part."
            )


def check_response(design: Design) -> None:
    if not design.sample.groups.varies(design.y).any():
        raise DataError(
            f"'{design.response.label}' is constant within every subject, so the variance "
            "of the subjects' effects has no finite estimate. For one outcome a subject, "
            "keep one row of each and use calme.glm, or calme.joint_glm."
        )


def check_nodes(nodes: int | None, q: int) -> None:
    if nodes is not None and (nodes > _MOST_NODES or nodes**q > _MOST_IN_ALL):
        most = min(int(_MOST_IN_ALL ** (1 / q)), _MOST_NODES)
        raise CalmeError(
            f"nodes={nodes} is too many for {count(q, 'random effect')}. Use {most} or "
            "fewer, or leave nodes= out."
        )


def no_start(design: Design, data: GlmmData, columns: CurveColumns) -> ConvergenceError:
    """Why the model has no maximum even when subjects are ignored."""
    name, family = design.response.label, design.family
    if family.is_linear:
        return ConvergenceError(
            f"The fixed terms fit '{name}' exactly, which leaves no variance to estimate. "
            "Check that it was not computed from them."
        )
    labels = dict(enumerate(design.fixed.names[design.fixed_columns]))
    for term, own in zip(columns.terms, columns.positions, strict=True):
        labels |= {own[0]: "Intercept", own[1]: term.name}
    free = data.x[:, : data.unpenalised].T
    found = [labels[k] for k in separating_columns(family, data.y, free)]
    if found:
        causes = listing([label for label in found if label != "Intercept"] or found)
        return ConvergenceError(
            f"The outcomes in '{name}' are separated by {causes}, as when a level has no "
            "events, so an estimate would be infinite. Merge or remove such levels or terms."
        )
    return ConvergenceError(
        f"No first fit of '{name}' was found with the {family.link_name} link. Check that "
        "the link suits the response, and that any offset is on the scale of the link, as "
        "in log(exposure)."
    )


def check_maximum(fit: GlmmFit, eta: Array, design: Design) -> None:
    """``eta`` has the subjects' effects and the offset."""
    name, family = design.response.label, design.family
    if family.link is not None and not (family.overshoot(eta) < 1e-6).all():
        raise ConvergenceError(
            f"The {family.link_name} link gives means that a {family.name} '{name}' cannot "
            "have. Use the family's default link."
        )
    if not fit.maximum.converged:
        cause = (
            "the terms and the subjects' effects fit the response exactly"
            if family.has_scale
            else "a curve or the subjects' own effects separate the outcomes"
        )
        link = "" if family.link is None else " The default link may also do better."
        raise ConvergenceError(
            f"The mixed model for '{name}' did not converge, as happens when {cause}. "
            f"Simplify the curves or the random part.{link}"
        )


def review(fit: GlmmFit, eta: Array, design: Design, se: str, notes: Notes) -> None:
    """Say what a reader of a converged fit should know."""
    warn_of_extremes(design.family.overshoot(eta), design, notes)
    warn_of_few_subjects(design, notes)
    if error := fit.maximum.quadrature_error:
        notes.warn(
            f"The two finest quadrature rules disagree by {error:.1f} SEs, so the estimates "
            "are rough. That happens when the subjects' effects are huge, as when few "
            "subjects ever change. Simplify the random part."
        )
    if design.family.has_alpha and not fit.alpha[0]:
        notes.add("Alpha is 0: the counts vary no more than family='poisson' allows.")
    _review_dispersion(eta, design, se, notes)


def review_curves(columns: CurveColumns, design: Design, notes: Notes) -> None:
    if columns.shared:
        notes.add(
            f"The straight part of a curve is not fitted twice: {listing(columns.shared)} "
            "holds it, and the curve that is shown includes it."
        )
    for term in columns.terms:
        by = term.smooth.by
        if (
            by
            and term.level == 0
            and not any(by.names <= e.names for e in design.fixed.variables)
        ):
            notes.warn(
                f"The curves of {term.smooth.label} are centred, so this model gives every "
                f"'{by.label}' the same mean level. Add '{by.label}' to the formula."
            )


def review_spacing(smooth: Smooth, values: Array, edf: float, notes: Notes) -> None:
    share = np.ptp(np.quantile(values, [0.05, 0.95])) / np.ptp(values)
    if share < _CROWDED and edf > _BENT:
        name = smooth.variable.label
        notes.warn(
            f"Nine in ten rows lie in {share:.0%} of the range of '{name}'. {smooth.label} is "
            "equally smooth over all of it, so it may miss sharp turns among those rows. "
            f"Transform '{name}', as by a logarithm, or leave out its far values."
        )


def warn_of_extremes(overshoot: Array, design: Design, notes: Notes) -> None:
    if extreme := int((overshoot > 0).sum()):
        notes.warn(
            f"The fitted mean of '{design.response.label}' is at the end of its range in "
            f"{count(extreme, 'row')}. If a covariate nearly separates the outcomes, its "
            "estimate and SE mean little."
        )


def warn_of_few_subjects(design: Design, notes: Notes) -> None:
    if (subjects := len(design.sample.groups)) < _FEW_SUBJECTS:
        notes.warn(
            f"Standard errors come from the variation between subjects, and with only "
            f"{subjects} they are rough."
        )


def note_boundary(notes: Notes) -> None:
    notes.add(
        "A variance of the subject effects is 0, or a correlation is 1 or -1. That is a "
        "valid fit, but a simpler random part may do."
    )


def overdispersion(eta: Array, design: Design) -> float | None:
    """Pearson's statistic over the rows, if that clearly exceeds a fixed dispersion."""
    family = design.family
    is_event = family.is_binary and ((design.y == 0) | (design.y == 1)).all()
    if family.has_scale or family.has_alpha or is_event:
        return None
    precision, residual = family.working(design.y, eta)
    terms = design.prior_weights * precision * residual**2
    least = terms.mean() - 2 * terms.std() / np.sqrt(len(terms))
    return float(terms.mean()) if least > _OVERDISPERSED else None


def _review_dispersion(eta: Array, design: Design, se: str, notes: Notes) -> None:
    family, ratio = design.family, overdispersion(eta, design)
    if ratio is None:
        return
    text = f"'{design.response.label}' varies {ratio:.1f} times as much as its family allows"
    other = ", or family='negative_binomial'" if family.is_count else ""
    if se == "model":
        notes.warn(
            f"{text}, so the model's SEs are too small. Use se='sandwich'{other}."
        )
    else:
        better = (
            " family='negative_binomial' would fit better." if family.is_count else ""
        )
        notes.add(
            f"{text}. The SEs allow for that, but the subjects' variance, the intercept "
            f"and the likelihood do not.{better}"
        )
