"""What the models with a confounder share: its arrays, its bins, and their checks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Number

import numpy as np

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError, ConvergenceError, DataError
from calme._core.messages import Notes, count
from calme._distortion import direct
from calme._distortion.averaging import BinFits
from calme._distortion.binning import BinRule, Bins, default_bins, make_bins
from calme._distortion.confounded import Confounded
from calme._distortion.curves import CurveSmoother
from calme._distortion.design import Distortion
from calme._distortion.restored import check_curves
from calme._distortion.terms import near_zero_mean

BinsOption = int | Sequence[float] | Array | None

#: A level with less than this share of the rows is blamed when bins collapse.
_RARE = 0.2


def confounded(
    design: Design, distortion: Distortion, u: Array, bins: BinsOption = None
) -> Confounded:
    """The arrays for the estimators, with ``u`` as the confounder's values."""
    groups = design.sample.groups
    most = (
        int(bins) if isinstance(bins, int | np.integer) else default_bins(len(groups))
    )
    # A few rows are usually enough to show that there are many values.
    values = np.unique(u[: 100 * most])
    if distortion.categorical or len(values) <= most:
        values = np.unique(u)
    few = distortion.categorical or (
        len(values) <= most and not isinstance(bins, Iterable)
    )
    z = design.random.values if design.random else np.empty((len(u), 0))
    return Confounded(
        y=design.y,
        x=design.fixed.values,
        z=z,
        u=u,
        groups=groups,
        distorted=distortion.values,
        x_map=distortion.fixed_map,
        z_map=distortion.random_map,
        response_distorted=distortion.response,
        levels=values if few else None,
    )


def bin_rule(
    data: Confounded, distortion: Distortion, bins: BinsOption, min_size: int
) -> BinRule:
    """Read ``bins=``: a number of starting bins, their edges, or the default."""
    name = distortion.confounder.label
    if distortion.categorical:
        _options.refuse(f"to '{name}', which has one bin for each level", bins=bins)
    if isinstance(bins, Iterable) and not isinstance(bins, str):
        edges = _edges(bins, data.u, name)
        return BinRule(len(edges) - 1, min_size, edges)
    if bins is not None and _options.whole("bins", bins, 1) == 1:
        raise CalmeError(
            "bins=1 is no adjustment. Use 2 or more bins, or remove the confounder."
        )
    if data.levels is not None:
        return BinRule(
            len(data.levels), min_size, np.append(data.levels, data.levels[-1])
        )
    subjects = len(data.groups)
    number = default_bins(subjects) if bins is None else _options.whole("bins", bins, 2)
    if number > max(subjects, 100):
        raise CalmeError(
            f"bins={number} is more than the {subjects:,} there are to put in them. "
            f"The default is {default_bins(subjects)}."
        )
    return BinRule(number, min_size)


def resampling_rule(rule: BinRule, distortion: Distortion) -> BinRule:
    """Unordered levels have no neighbours, so a resample merges them only if it must."""
    return replace(rule, min_size=1) if distortion.categorical else rule


def _edges(bins: Iterable[float], u: Array, name: str) -> Array:
    given = list(bins)
    edges = np.array(given if all(isinstance(e, Number) for e in given) else [], float)
    if len(edges) < 3 or not (np.diff(edges) > 0).all():
        raise CalmeError(
            "As edges, bins= must be three or more increasing numbers; one bin is no "
            "adjustment."
        )
    if u.min() < edges[0] or u.max() > edges[-1]:
        raise DataError(
            f"The bin edges run from {edges[0]:g} to {edges[-1]:g}, but '{name}' runs "
            f"from {u.min():g} to {u.max():g}. Widen the outer edges."
        )
    return edges


def check_bins(
    fits: BinFits,
    rule: BinRule,
    data: Confounded,
    design: Design,
    distortion: Distortion,
    notes: Notes,
) -> None:
    """Refuse bins that adjust nothing, and report what merging did."""
    bins, name = fits.bins, distortion.confounder.label
    unit = "subject" if design.random else "row"
    u = data.u[data.groups.starts]
    if distortion.categorical and len(bins) < rule.number:
        _refuse_merged_levels(bins, u, distortion, unit)
    possible = len(bins) if len(bins) == rule.number else len(_by_size_alone(u, rule))
    if len(bins) == 1 and possible > 1:
        raise DataError(
            f"{_collapse(design, name)}, and only one is left, which is no adjustment. Use "
            "method='spline', which needs no bins, or merge rare levels."
        )
    if len(bins) == 1:
        raise DataError(
            f"Too few {unit}s to adjust for '{name}': with at least {rule.min_size} in "
            f"each bin, the {len(u):,} make only one, which is no adjustment. Use more "
            "data, a smaller min_bin=, or method='spline'; if the confounder has "
            f"outliers, give the edges in bins=, or adjust for log({name})."
        )
    if not fits.valid[0]:
        raise ConvergenceError(
            f"The mixed model did not converge in every bin of '{name}'. Use fewer "
            "bins, a larger min_bin=, a simpler random part, or method='spline'."
        )
    if len(bins) <= possible / 2:
        notes.warn(
            f"{_collapse(design, name)}, leaving {len(bins)} where {possible} were "
            "possible, so the adjustment is coarse. Use method='spline', which needs "
            "no bins."
        )
    elif (
        data.levels is None
        and rule.edges is None
        and bins.size.max() > len(u) / 2
        and rule.number > 3
    ):
        notes.warn(
            f"One bin of '{name}' holds {bins.size.max() / len(u):.0%} of the {unit}s, "
            "and nothing is adjusted within a bin. If the confounder is skewed or has "
            f"outliers, use method='spline', adjust for log({name}), or give its "
            "quantiles as bins=."
        )
    if len(bins) < rule.number:
        notes.add(
            f"The {rule.number} starting bins were merged into {len(bins)}, so that "
            f"each has at least {count(rule.min_size, unit)} and can be fitted."
        )


def _by_size_alone(u: Array, rule: BinRule) -> Bins:
    counts = np.ones((1, len(u)))
    return make_bins(
        u, counts, rule, lambda total: total(counts)[None], lambda n: n[0] > 0
    )


def _refuse_merged_levels(
    bins: Bins, u: Array, distortion: Distortion, unit: str
) -> None:
    level = u.astype(np.intp)
    sizes = np.bincount(level)
    merged = level[bins.size[bins.labels[0]] > sizes[level]]
    smallest = merged[np.argmin(sizes[merged])]
    confounder = distortion.confounder
    label = confounder.levels[smallest] if confounder.levels else bool(smallest)
    raise DataError(
        f"Level '{label}' of the confounder '{confounder.label}' has "
        f"{count(sizes[smallest], unit)}: too few, or too alike, to fit the model on "
        "their own. Merge it with another level, lower min_bin=, or use method='spline'."
    )


def _collapse(design: Design, confounder: str) -> str:
    """Say that bins merged for want of rank, and the likely reason."""
    found = []
    for expression, values in design.fixed.inputs.items():
        variable = design.fixed.variables[expression]
        distinct, sizes = np.unique(values, return_counts=True)
        if variable.kind == "factor" or len(distinct) == 2:
            value = distinct[sizes.argmin()]
            level = (
                variable.levels[value] if variable.kind == "factor" else f"{value:g}"
            )
            found.append((int(sizes.min()), f"'{level}' of '{expression.label}'"))
    rows, level = min(found, default=(design.sample.rows, ""))
    reason = (
        f"the rarest level is {level}, with {count(rows, 'row')}"
        if rows < _RARE * design.sample.rows
        else "a predictor may be constant over part of its range"
    )
    return (
        f"Bins of '{confounder}' had to merge until each could estimate every "
        f"coefficient ({reason})"
    )


def restore_directly(
    smoother: CurveSmoother, design: Design, distortion: Distortion, notes: Notes
) -> direct.KernelRestoration:
    """The direct method's restored data, checked."""
    data = smoother.data
    if distortion.response and near_zero_mean(data.y, data.groups):
        raise DataError(
            f"The mean of the response '{design.response.label}' is within three "
            "standard errors of zero, so its distortion curve cannot be estimated. "
            "Leave it uncentred, or use method='bins'."
        )
    if distortion.response_form == "log":
        notes.warn(
            f"The distortion shifts '{design.response.label}', but method='direct' "
            "divides it by a curve. Use method='spline', or method='bins'."
        )
    with np.errstate(all="ignore"):
        restoration = direct.restore(smoother, np.ones((1, len(data.y))))
    if not np.isfinite(restoration.coefficients).all():
        raise unrestorable(distortion, "bins")
    check_curves(restoration.curves, data.u, design, distortion, notes.warn)
    return restoration


def unrestorable(distortion: Distortion, alternative: str) -> ConvergenceError:
    return ConvergenceError(
        f"The distortion curves over '{distortion.confounder.label}' cross zero or "
        f"do not settle, so they cannot be divided out. Use method='{alternative}'."
    )
