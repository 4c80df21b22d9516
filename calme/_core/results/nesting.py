"""Check that one fit is nested in another, so that their likelihoods can be compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.results.fit import Fit

#: A column lies in a span if less than this share of its length is outside it.
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class _Paired:
    """Two designs of as many rows, matched by their values and not by their labels."""

    small: Design
    large: Design
    orders: tuple[Array, Array]  #: the model rows of each, in one order

    @classmethod
    def of(cls, small: Design, large: Design) -> "_Paired":
        shared = [c for c in small.frame.columns if c in large.frame.columns]

        def order(design: Design) -> Array:
            """By subject, outcome and shared columns; ties keep the table's order."""
            sample = design.sample
            keys = [_ranks(design.frame.columns[c])[sample.order] for c in shared]
            keys += [*_outcome(design).T]
            if small.group is not None and small.group == large.group:
                keys.append(_ranks(pd.Series(sample.ids))[sample.groups.codes])
            return np.lexsort([sample.order, *keys])

        return cls(small, large, (order(small), order(large)))

    def both(self, values: Callable[[Design], Array]) -> tuple[Array, Array]:
        return values(self.small)[self.orders[0]], values(self.large)[self.orders[1]]

    def alike(self, values: Callable[[Design], Array]) -> bool:
        ours, theirs = self.both(values)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-10, 0)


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
    paired = _Paired.of(a, b)
    if not paired.alike(_outcome):
        raise CalmeError(
            f"{names} have different responses, so they cannot be compared."
            if a.response.label != b.response.label
            else f"{names} were fitted to different rows, or with other values of the "
            "response or the weights. Fit both to one table."
        )
    if not (small._same_data(large) and _same_kind(a, b)):
        raise CalmeError(
            f"{names} differ in their family, link, strata or markers, so neither is "
            "nested in the other. Test terms within one kind of model."
        )
    if not _has_fixed_part(paired):
        raise CalmeError(
            f"{names} are not nested: the smaller has a term or an offset that the larger "
            "cannot reproduce. If both are of one table, compare their .aic (by ML)."
        )
    if a.random is not None and not _has_random_part(paired):
        raise CalmeError(
            f"{names} are not nested: the smaller has a random effect that the larger "
            "lacks. Compare their .aic."
        )


def same_fixed_part(first: Fit, second: Fit) -> bool:
    """Whether the fixed columns are the same. REML depends even on their coding."""
    a, b = _design(first), _design(second)
    if sorted(a.fixed.names) != sorted(b.fixed.names) or a.smooths != b.smooths:
        return False
    return _Paired.of(a, b).alike(
        lambda d: d.fixed.values[:, np.argsort(d.fixed.names)]
    )


def _design(fit: Any) -> Design:
    """Every model that has a likelihood has a design."""
    design: Design = fit._design
    return design


def _ranks(values: pd.Series) -> Array:
    is_number = pd.api.types.is_numeric_dtype(values)
    return np.asarray(
        pd.factorize(values if is_number else values.astype(str), sort=True)[0]
    )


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


def _has_fixed_part(paired: _Paired) -> bool:
    """Whether the larger can give every mean of the smaller; a curve can take any shape."""
    small, large = paired.small, paired.large
    if not {s.variable for s in small.smooths} <= {s.variable for s in large.smooths}:
        return False
    wanted, columns = paired.both(lambda design: design.fixed.values)
    offset = np.subtract(*paired.both(lambda design: design.offset))
    curved = {name for smooth in large.smooths for name in smooth.variable.names}
    is_own = [
        all(curved.isdisjoint(e.names) for e in term) for term in small.fixed.factors
    ]
    return _in_span(np.column_stack([wanted[:, is_own], offset]), columns)


def _has_random_part(paired: _Paired) -> bool:
    if paired.large.random is None:
        return False
    subjects = paired.both(lambda design: design.sample.groups.codes)
    return np.array_equal(*(pd.factorize(codes)[0] for codes in subjects)) and _in_span(
        *paired.both(lambda design: design.random_matrix.values)
    )


def _in_span(wanted: Array, columns: Array) -> bool:
    basis = np.linalg.qr(columns)[0]
    outside = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((outside <= _TOLERANCE * np.linalg.norm(wanted, axis=0)).all())
