"""Check that one fit is nested in another, so that their likelihoods can be compared."""

from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.results.fit import Fit

#: A column lies in a span if less than this share of its length is outside it.
_TOLERANCE = 1e-7


def check_nested(small: Fit, large: Fit) -> None:
    """Refuse fits of other rows, responses or families, or with terms that do not nest."""
    a, b = _design(small), _design(large)
    names = f"'{small._full_formula}' and '{large._full_formula}'"
    if small.nobs != large.nobs or len(a.y) != len(b.y):
        raise CalmeError(
            f"{names} were fitted to different rows: {small.nobs:,} and "
            f"{large.nobs:,}. Drop the rows that miss any variable of either, and fit "
            "both to what is left."
        )
    if a.response.label != b.response.label and not _alike(a, b, a.y, b.y):
        raise CalmeError(f"{names} have different responses, so cannot be compared.")
    if not _alike(a, b, _outcome(a), _outcome(b)):
        raise CalmeError(
            f"{names} were fitted to different rows, or with other values of the "
            "response or the weights. Fit both to one table."
        )
    if not (small._same_data(large) and _same_kind(a, b)):
        raise CalmeError(
            f"{names} differ in their family, link, strata or markers, so neither is nested "
            "in the other. Test terms within one kind of model."
        )
    if not (b.smooths or _spans(b, a)):
        raise CalmeError(
            f"{names} are not nested: the smaller has a fixed term or an offset that "
            "the larger cannot reproduce. Compare their .aic, from fits by ML."
        )
    if a.random is not None and not _has_random_part(b, a):
        raise CalmeError(
            f"{names} are not nested: the smaller has a random effect that the larger "
            "lacks. Compare their .aic."
        )


def same_fixed_part(first: Fit, second: Fit) -> bool:
    """Whether the fixed columns are the same. REML depends even on their coding."""
    a, b = _design(first), _design(second)
    if sorted(a.fixed.names) != sorted(b.fixed.names) or a.smooths != b.smooths:
        return False
    theirs = b.fixed.values[:, [b.fixed.names.index(name) for name in a.fixed.names]]
    return _alike(a, b, a.fixed.values, theirs)


def _design(fit: Any) -> Design:
    """Every model that has a likelihood has a design."""
    design: Design = fit._design
    return design


def _in_table_order(design: Design, values: Array) -> Array:
    return values[np.argsort(design.sample.order)]


def _paired(a: Design, b: Design, values: Array) -> Array:
    """Values for the rows of ``b``, in the order of the table of ``a``."""
    labels = [d.sample.index[d.sample.used] for d in (a, b)]
    values = _in_table_order(b, values)
    if labels[1].is_unique and not labels[0].equals(labels[1]):
        positions = labels[1].get_indexer(labels[0])
        if (positions >= 0).all():
            return values[positions]
    return values


def _alike(a: Design, b: Design, ours: Array, theirs: Array) -> bool:
    ours, theirs = _in_table_order(a, ours), _paired(a, b, theirs)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-10, atol=0)


def _outcome(design: Design) -> Array:
    events = [] if design.survival is None else [design.survival.event]
    return np.column_stack([design.y, design.prior_weights, *events])


def _same_kind(a: Design, b: Design) -> bool:
    """The Poisson is the negative binomial's limit."""
    counts = a.family.is_count and b.family.is_count and b.family.has_alpha
    return (
        (type(a.family) is type(b.family) or counts)
        and a.family.link_name == b.family.link_name
        and set(a.strata) == set(b.strata)
    )


def _spans(large: Design, small: Design) -> bool:
    """Whether the larger fixed part can give every mean of the smaller."""
    offset = _in_table_order(small, small.offset) - _paired(small, large, large.offset)
    wanted = np.column_stack([_in_table_order(small, small.fixed.values), offset])
    return _in_span(wanted, _paired(small, large, large.fixed.values))


def _has_random_part(large: Design, small: Design) -> bool:
    if large.random is None or len(large.sample.groups) != len(small.sample.groups):
        return False
    wanted = _in_table_order(small, small.random_matrix.values)
    return _in_span(wanted, _paired(small, large, large.random.values))


def _in_span(wanted: Array, columns: Array) -> bool:
    basis = np.linalg.qr(columns)[0]
    outside = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((outside <= _TOLERANCE * np.linalg.norm(wanted, axis=0)).all())
