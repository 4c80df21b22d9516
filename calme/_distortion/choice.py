"""The one choice between bins and spline restoration, for `lm` and `lme`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from calme._core import options as _options
from calme._core.design.design import Design
from calme._core.design.variables import learn
from calme._core.errors import CalmeError, ConvergenceError
from calme._core.formula.scope import Scope
from calme._distortion.spline.fitting import restore
from calme._distortion.spline.options import Names, SplineOptions
from calme._distortion.spline.restoration import Restoration
from calme._distortion.terms import DistortedTerms, has_zero_mean, near_zero_mean

#: The values of se= that only the bins have.
_BINS_SE = ("wild", "asymptotic")


@dataclass(frozen=True)
class MethodChoice:
    method: str
    reason: str = ""  #: why the data chose it; empty for the bins, or if the user did

    @property
    def suffix(self) -> str:
        """What follows the method in the summary."""
        return f", as {self.reason}" if self.reason else ""


def choose_method(
    design: Design,
    scope: Scope,
    *,
    method: str | None,
    methods: Iterable[str],
    undistorted: Names,
    se: str | None,
    for_bins: Mapping[str, object],
    for_spline: Mapping[str, object],
) -> MethodChoice:
    """Read ``method=``, or else choose by the options that were given, and by the data.

    ``for_bins`` and ``for_spline`` hold each one's own options; None is not given. An
    option, or a part of the design, that the method cannot take is refused.
    """
    needs, is_named = needs_spline(design), method is not None
    if method is not None:
        method = _options.choice("method", method, methods)
    elif any(value is not None for value in for_spline.values()):
        method = "spline"
    elif se in _BINS_SE or any(value is not None for value in for_bins.values()):
        method = "bins"
    else:
        reason = needs or _prefers_spline(DistortedTerms.of(design, undistorted, scope))
        return MethodChoice("spline" if reason else "bins", reason)
    if method != "bins":
        _options.refuse(f"to method='{method}'", **for_bins)
    if method != "spline":
        _options.refuse(f"to method='{method}'", **for_spline)
        if needs:
            raise CalmeError(
                f"method='{method}' does not apply, as {needs}. Use method='spline'"
                + ("." if is_named else ", without the options of the bins.")
            )
    return MethodChoice(method)


def restore_if_chosen(
    choice: MethodChoice, design: Design, options: SplineOptions, scope: Scope
) -> Restoration | None:
    """The restoration, if the method is the spline; otherwise None.

    A spline that the data chose, and that cannot be fitted, gives way to the bins if they
    apply. So None then too.
    """
    if choice.method != "spline":
        return None
    try:
        return restore(design, options, scope, groups_observed=bool(choice.reason))
    except ConvergenceError as error:
        terms = DistortedTerms.of(design, options.undistorted, scope)
        if not choice.reason or needs_spline(design) or terms.bases:
            raise
        if any(has_zero_mean(terms.values(v.expression)) for v in terms.numeric):
            raise
        scope.notes.add(f"Bins were used, as spline restoration failed. {error}")
        return None


def needs_spline(design: Design) -> str:
    """What in the design no other method takes; empty if there is nothing."""
    if len(design.confounders) > 1:
        return "there are several confounders"
    if design.survey:
        return "the sample has a design"
    if design.weights is not None:
        return "the rows have weights"
    if design.offsets:
        return "the model has an offset"
    (confounder,) = design.confounders
    for predictor in (e for matrix in design.matrices for e in matrix.variables):
        if len(confounder.names) == 1 and predictor.names == confounder.names:
            return f"{confounder.label} is also a predictor"
    return ""


def _prefers_spline(terms: DistortedTerms) -> str:
    """How the data depart from the case that the bins were made for."""
    design, groups = terms.design, terms.design.sample.groups
    if design.sample.ids is not None:
        confounder, u = learn(design.confounders[0], design.frame)
        if u.ndim == 1 and groups.varies(u).any():
            return f"{confounder.label} changes within subjects"
    if terms.response_form != "plain":
        return f"{design.response.label} transforms a distorted variable"
    transforms = terms.transforms
    for expression, values in transforms.variables.items():
        if has_zero_mean(values) or near_zero_mean(values, groups):
            return f"the mean of {expression.label} is near zero"
    unusual = [*(basis.expression for basis in terms.bases), *transforms.unsolved]
    for matrix, column_map in zip(design.matrices, transforms.maps, strict=True):
        powers = column_map.powers
        other = ((powers < 0) | (powers != powers.round())).any(axis=1)
        if column_map.generators is not None:
            other |= (column_map.generators * (1 - np.eye(len(powers)))).any(
                axis=(0, 1)
            )
        held = {e for k in np.flatnonzero(other) for e in matrix.factors[k]}
        moved = (variable.expression for variable in terms.numeric)
        unusual += [e for e in moved if e in held and not e.is_column]
    return f"{unusual[0].label} transforms a distorted variable" if unusual else ""
