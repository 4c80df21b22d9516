"""Each row's or subject's influence on the coefficients, and the warning of one that rules."""

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.sample import Sample

#: A unit must move a coefficient by about this many SEs. A sandwich's SE includes the
#: unit's own influence, so that against it no unit moves one by much more than 1.
_LARGE = 0.9
#: And by _APART + _FEW / m times the SE that m others imply. These were chosen in
#: simulations of least squares with 12 to 500 rows, to keep healthy data quiet.
_APART, _FEW = 2.5, 10


def table(changes: Array, errors: pd.Series, sample: Sample) -> pd.DataFrame:
    """The (p, units) ``changes`` in SEs, by subject or in the order of the data's rows."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = changes.T / errors.to_numpy()
    if sample.ids is not None:
        return sample.by_subject(values, errors.index)
    index = sample.index[sample.used]
    return pd.DataFrame(values[np.argsort(sample.order)], index, errors.index)


def warnings(changes: Array, errors: pd.Series, sample: Sample) -> list[str]:
    """The warning, if one unit moves a coefficient by an SE and stands out in doing so.

    In a small study, or a small group, every unit moves the estimates by a good part of
    an SE, and the SE already says so.
    """
    found = []
    for name, error, row in zip(errors.index, errors, changes, strict=True):
        row = np.nan_to_num(row)
        unit = int(np.abs(row).argmax())
        if abs(row[unit]) > _LARGE * error > 0 and _stands_out(row, unit):
            found.append((name != "Intercept", abs(row[unit]) / error, name, unit))
    if not found:
        return []
    _, size, name, unit = max(found)
    if sample.ids is None:
        who = sample.describe(unit)
    else:
        who = f"the subject with {sample.ids.name} '{sample.ids[unit]}'"
    return [
        f"On its own, {who} moves '{name}' by {size:.1f} standard errors. Check its "
        "values, and report the fit without it too. See .influence()."
    ]


def _stands_out(changes: Array, unit: int) -> bool:
    """Whether one unit's change is far beyond the SE that all the others imply.

    Most may not bear on a coefficient, so they count by Satterthwaite's effective number.
    """
    squares = np.delete(changes / changes[unit], unit) ** 2
    total = squares.sum()
    if total < 1e-12:  # a level of its own
        return False
    number = min(3 * total**2 / (squares @ squares), len(squares))
    return bool(total**-0.5 > _APART + _FEW / number)
