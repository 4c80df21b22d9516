"""The one check that a mixed model's variance components can be told apart.

The rows' covariance is V = Σ θₖGₖ, with Gₖ = ZEₖZ' within each subject for an entry of
the effects' covariance, and G = I for the residual variance. The data speak of V only
through the residuals Py of the fixed part. So θ is identified exactly when the matrices
PGₖP are linearly independent, and each dependence among them is a way to change θ that
the data cannot see.
"""

from collections.abc import Sequence

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import DataError
from calme._core.messages import Notes, listing
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed.packing import packed_entries, packed_names

#: A combination of the Gₖ that keeps less than this share of its squared size is zero.
_VANISHES = 1e-10
#: What is identified in this many subjects is identified in all.
_ENOUGH_SUBJECTS = 300
_ALIASED = 1e-12


def check_design_identified(design: Design, notes: Notes) -> None:
    """`check_identified` for the fixed and random matrices of a design."""
    assert design.formula.random is not None
    family, weights = design.family, design.prior_weights
    # A single trial says nothing of its own variance: it acts as a free scale does.
    single_trials = family.is_binary and bool((weights == 1).all())
    root = np.sqrt(weights)[:, None]
    check_identified(
        design.fixed.values * root,
        design.random_matrix.values * root,
        design.sample.groups,
        notes,
        names=design.random_matrix.names,
        group=str(design.group),
        diagonal=design.formula.random.diagonal,
        residual=family.has_scale or family.has_alpha or single_trials,
        linear=family.is_linear,
    )


def check_identified(
    x: Array,
    z: Array,
    groups: Groups,
    notes: Notes,
    *,
    names: Sequence[str],
    group: str,
    diagonal: bool = False,
    residual: bool = True,
    linear: bool = True,
) -> None:
    """Refuse variances that the fixed part absorbs, and warn of those that trade off.

    ``names`` are those of Z's columns. ``residual`` is whether the rows have a variance
    of their own to estimate, and ``linear`` whether the response is linear in X and Z.
    """
    directions = _directions(len(names), diagonal)
    if len(groups) > _ENOUGH_SUBJECTS:
        first, rows = groups.sizes[:_ENOUGH_SUBJECTS], groups.starts[_ENOUGH_SUBJECTS]
        few = (x[:rows], z[:rows] @ _whitener(z[:rows], diagonal), Groups(first))
        if not len(_dependences(*few, directions, residual)[1]):
            return
    basis = _whitener(z, diagonal)
    in_rows, in_residuals = _dependences(x, z @ basis, groups, directions, residual)
    if not len(in_residuals):
        return
    # A change of θ is named in the user's columns, each scaled to a mean square of 1.
    back = basis * np.sqrt((z**2).mean(axis=0))[:, None]
    labels = packed_names(names, diagonal=diagonal) + ["var(Residual)"] * linear
    moved = _moved(in_residuals, back @ directions @ back.T, diagonal)
    lost = [label for label, moves in zip(labels, moved, strict=False) if moves]
    if len(in_residuals) > len(in_rows):
        raise DataError(
            f"The data cannot identify {listing(lost)}: the fixed part already gives "
            f"each value of '{group}' its own effect, so nothing is left for a random "
            "one. Remove that term from the fixed part or from the random part."
        )
    notes.warn(_trade_off(lost, group, bool(moved[len(directions) :].any()), linear))


def _directions(q: int, diagonal: bool) -> Array:
    """The matrix Eₖ of each packed entry of the covariance: (k, q, q)."""
    rows, columns = packed_entries(q, diagonal=diagonal)
    directions = np.zeros((len(rows), q, q))
    entry = np.arange(len(rows))
    directions[entry, rows, columns] = directions[entry, columns, rows] = 1
    return directions


def _whitener(columns: Array, diagonal: bool = False) -> Array:
    """To mean squares of 1, and unless ``diagonal`` no correlation; aliased ones to 0."""
    sizes = np.sqrt((columns**2).mean(axis=0))
    scaling = np.diag(1 / np.where(sizes, sizes, np.inf))
    if diagonal:
        return scaling
    _, values, axes = np.linalg.svd(columns @ scaling / np.sqrt(len(columns)), False)
    return scaling @ axes.T / np.where(values > _ALIASED, values, np.inf)


def _dependences(
    x: Array, z: Array, groups: Groups, directions: Array, residual: bool
) -> tuple[Array, Array]:
    """The changes of θ that leave V as it is, and those that leave PVP; one to a row."""
    span = x @ _whitener(x) / np.sqrt(len(x))
    rank = int(span.any(axis=0).sum())
    zz = np.moveaxis(groups.cross_products(z), -1, 0)
    zx = np.stack([groups.sums(span * column[:, None]) for column in z.T], axis=1)
    explained = zx @ zx.swapaxes(1, 2)

    def traces(middle: Array) -> Array:
        """Σ tr(Eₖ Z'Z Eₗ middle) over subjects: (k, k)."""
        sums = np.tensordot(zz, middle, (0, 0))
        return np.einsum("kab,lcd,bcda->kl", directions, directions, sums)

    fitted = np.array(
        [np.tensordot(zx, e @ zx, ((0, 1), (0, 1))).ravel() for e in directions]
    )
    whole = traces(zz)
    projected = whole - 2 * traces(explained) + fitted @ fitted.T
    if residual:
        own, absorbed = (np.tensordot(directions, m.sum(0)) for m in (zz, explained))
        whole = _bordered(whole, own, len(x))
        projected = _bordered(projected, own - absorbed, len(x) - rank)
    unit = 1 / np.sqrt(np.maximum(np.diag(whole), _VANISHES * whole.max()))
    return _null_space(whole, unit), _null_space(projected, unit)


def _bordered(matrix: Array, edge: Array, corner: int) -> Array:
    return np.block([[matrix, edge[:, None]], [edge, corner]])


def _null_space(gram: Array, unit: Array) -> Array:
    values, vectors = np.linalg.eigh(gram * np.outer(unit, unit))
    return vectors[:, values < _VANISHES].T * unit


def _moved(changes: Array, directions: Array, diagonal: bool) -> Array:
    """Whether any of the ``changes`` of θ moves each component as the user knows it."""
    k = len(directions)
    rows, columns = packed_entries(directions.shape[1], diagonal=diagonal)
    entries = np.abs(
        np.hstack([changes[:, :k] @ directions[:, rows, columns], changes[:, k:]])
    )
    moved = (entries > 1e-7 * entries.max(axis=1, keepdims=True)).any(axis=0)
    # The residual's part is judged before the origin of Z's columns inflates the rest.
    own = np.abs(changes)
    moved[k:] = (own[:, k:] > 1e-7 * own.max(axis=1, keepdims=True)).any(axis=0)
    return np.asarray(moved)


def _trade_off(lost: list[str], group: str, with_residual: bool, linear: bool) -> str:
    cause = (
        "Subjects have too few distinct visits for so many effects of their own"
        if with_residual
        else f"A random slope needs a variable that changes within '{group}'"
    )
    coefficients = (
        "; the coefficients may be too"
        if with_residual and not linear
        else "; the coefficients and their standard errors are not"
    )
    return (
        f"The data cannot identify {listing(lost)}: other values fit as well, so those "
        f"reported are arbitrary{coefficients}. {cause}. Use a simpler random part, "
        f"such as '~ 1 | {group}'."
    )
