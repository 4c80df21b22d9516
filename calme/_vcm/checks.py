"""What `calme.vcm` checks about its times, and about the predictors at each of them."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.build import refuse_as_predictor
from calme._core.design.checks import check_matrix, check_varies
from calme._core.design.design import Design
from calme._core.design.variables import Variable, learn_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.messages import Notes, count
from calme._vcm.time_groups import MOST_GROUPS, TimeGroups, group_times

#: The cure for a distorted term that step 1 cannot restore.
BY_LME = (
    "calme.lme with method='spline' has no such limit; there, let the predictors "
    "interact with a basis of the time, such as bs(time)."
)
#: Step 2 holds a times-by-times matrix.
_MOST_TIMES = 1000
#: Fewer subjects than this can give intervals that are too short.
_FEW_SUBJECTS = 20
_SUBJECTS_PER_COLUMN = 10
_GROUPS_WANTED = 10
_MOST_LISTED = 6


def read_time(expression: Expression, design: Design) -> tuple[Variable, Array]:
    """The time and its (rows,) values."""
    refuse_as_predictor(expression, "time", design.fixed.terms)
    roles = {"response": [design.response.expression], "confounder": design.confounders}
    for role, others in roles.items():
        if expression in others:
            raise FormulaError(f"'{expression.label}' is both the time and the {role}.")
    variable, values = learn_numbers(expression, design.frame, "time")
    check_varies(values, expression.label, "time")
    return variable, values


def default_min_subjects(time: Array, design: Design, *, spline: bool) -> int:
    """Irregular times must merge anyway, so for the spline they merge into sound fits."""
    rows, columns = design.fixed.values.shape
    if not spline or rows / len(np.unique(time)) > _FEW_SUBJECTS / 2:
        return _FEW_SUBJECTS
    affordable = min(rows // _GROUPS_WANTED, len(design.sample.groups) // 3)
    return max(_FEW_SUBJECTS, min(_SUBJECTS_PER_COLUMN * columns, affordable))


def make_groups(
    time: Array, name: str, design: Design, min_subjects: int, notes: Notes
) -> TimeGroups:
    """Group the times, and report what was merged."""
    subjects = design.sample.groups
    groups = group_times(time, subjects.codes, min_subjects)
    if len(groups) > _MOST_TIMES:
        raise DataError(
            f"'{name}' has {len(groups):,} distinct values, and without grouping the "
            f"limit is {_MOST_TIMES:,}. Remove min_subjects=0, or round the times."
        )
    distinct = len(np.unique(time))
    if len(groups) < distinct:
        notes.add(
            f"The {distinct:,} values of '{name}' were merged into "
            f"{count(len(groups), 'group')}, so that each has at least "
            f"{count(min_subjects, 'subject')} and there are at most {MOST_GROUPS}. A "
            "group's time is the mean over its rows."
        )
    return groups


def fittable_groups(
    groups: TimeGroups,
    name: str,
    design: Design,
    notes: Notes,
    *,
    u: Array | None,
    least: int,
) -> Array:
    """True where step 1 can be done; there must be ``least`` such times: (T,).

    ``u`` is the confounder, if step 1 fits lines along it.
    """
    x = design.fixed.values
    needed = x.shape[1] * (1 if u is None else 2) + 1

    def obstacle(rows: Array, subjects: int) -> str | None:
        if subjects < needed:
            return f"there are fewer than {needed} subjects"
        if u is not None and np.ptp(u[rows]) <= 1e-12 * np.abs(u[rows]).max():
            return "the confounder is constant"
        try:
            check_matrix(x[rows], design.fixed.names)
        except DataError:
            return "the predictors are constant or collinear, or a level is absent"
        return None

    obstacles = list(map(obstacle, groups.members, groups.subjects))
    kept = np.array([found is None for found in obstacles])
    causes = " or ".join(dict.fromkeys(filter(None, obstacles)))
    subjects = len(design.sample.groups)
    if kept.sum() < least:
        raise _too_few_times(groups, kept, causes, name, subjects, least)
    if causes:
        notes.warn(
            f"There is no raw estimate at {list_times(name, groups.time[~kept])}, where "
            f"{causes}. The {count(int(groups.groups.sizes[~kept].sum()), 'row')} there "
            "add nothing to the curves, which are filled in from other times. A larger "
            "min_subjects= would merge such times with their neighbours."
        )
    if subjects < _FEW_SUBJECTS:
        notes.warn(
            f"There are only {subjects} subjects, so the raw estimates are unstable and "
            "the intervals may be too short. The method needs about "
            f"{_FEW_SUBJECTS} at each time."
        )
    return kept


def _too_few_times(
    groups: TimeGroups, kept: Array, causes: str, name: str, subjects: int, least: int
) -> DataError:
    needs = f"a curve needs {least}" + (
        " (or 3, with the spline or time_bandwidth=)" if least > 3 else ""
    )
    if len(groups) >= least:
        return DataError(
            f"Too few times: the model can be fitted at {kept.sum():,} of the "
            f"{len(groups):,} times of '{name}', and {needs}. At the others {causes}. "
            "Use a larger min_subjects=, which merges times, or fewer terms."
        )
    if (groups.lower < groups.upper).any():
        return DataError(
            f"Too few subjects or times: with {count(subjects, 'subject')}, the values "
            f"of '{name}' merge into {count(len(groups), 'group')}, and {needs}. Use a "
            "smaller min_subjects=, or calme.lme, whose coefficients are constant."
        )
    return DataError(
        f"Too few times: '{name}' has {count(len(groups), 'value')}, and {needs}. Use "
        "calme.lme, with the time as a factor."
    )


def list_times(name: str, times: Array) -> str:
    """``week = 1, 2, 5``, cut short."""
    more = len(times) - _MOST_LISTED
    listed = ", ".join(f"{time:g}" for time in times[:_MOST_LISTED])
    return f"{name} = {listed}" + (f" and {more:,} more" if more > 0 else "")
