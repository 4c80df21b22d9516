"""Evaluate a response, and check that it belongs to its family."""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.variables import Variable, learn, learn_numbers, require_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.families import Family
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope
from calme._core.formula.tokens import call_parts, split
from calme._core.messages import Notes, listing


@dataclass(frozen=True)
class Response:
    """What the left side names. In ``cbind()``, ``main`` is the share of events."""

    main: Expression  #: in ``Surv()``, the time
    counts: tuple[Expression, ...] = ()  #: the two in ``cbind()``
    event: Expression | None = None
    entry: Expression | None = None  #: the time from which a row is at risk

    @property
    def variables(self) -> list[Expression]:
        return [self.main, *self.counts, *filter(None, [self.event, self.entry])]


def read_response(text: str, scope: Scope, family: Family) -> Response:
    name, arguments = call_parts(text)
    if name == "Surv":
        return _read_survival(text, arguments, scope)
    if name == "cbind" and family.is_binary and name not in scope.caller:
        if len(arguments) != 2 or not all(arguments):
            raise FormulaError(f"'{text}' must have two counts: cbind(events, others).")
        events, others = counts = tuple(map(scope.bind, arguments))
        share = scope.bind("({0}) / pmax(({0}) + ({1}), 1)".format(*arguments))
        return Response(
            replace(share, label=f"cbind({events.label}, {others.label})"), counts
        )
    if name == "cbind" and name not in scope.caller:
        raise FormulaError(
            f"'{text}' gives the counts of a binomial response. Add family='binomial', "
            "or fit each response by itself."
        )
    return Response(scope.variable(text, "response"))


def _read_survival(text: str, arguments: list[str], scope: Scope) -> Response:
    keys = ["time", "event"] if len(arguments) == 2 else ["time", "time2", "event"]
    parts = [split(argument, "=")[::2] for argument in arguments]
    given = {part[0]: part[1] for part in parts if len(part) == 2}
    plain = [part[0] for part in parts if len(part) == 1]
    given |= dict(zip([key for key in keys if key not in given], plain, strict=False))
    if len(arguments) > 3 or set(given) != set(keys) or not all(given.values()):
        raise FormulaError(
            f"'{text}' must be Surv(time, event), or Surv(start, stop, event) for rows "
            "that enter late. Only right-censored times are supported."
        )
    *entry, time, event = (scope.bind(given[key]) for key in keys)
    return Response(time, event=event, entry=entry[0] if entry else None)


def learn_totals(counts: tuple[Expression, ...], frame: Frame) -> Array:
    """The (rows,) numbers of trials, from the two counts in ``cbind()``."""
    columns = [learn_numbers(expression, frame, "count")[1] for expression in counts]
    for expression, values in zip(counts, columns, strict=True):
        if (bad := (values < 0) | (np.abs(values - values.round()) > 1e-8)).any():
            row = int(bad.argmax())
            raise DataError(
                f"The count '{expression.label}' is {values[row]:g} in "
                f"{frame.sample.describe(row)}. cbind(events, others) needs whole "
                "numbers, 0 or more; the second is the total minus the events."
            )
    totals = np.sum(columns, axis=0)
    if totals.min() == 0:
        raise DataError(
            f"'{counts[0].label}' and '{counts[1].label}' are both 0 in "
            f"{frame.sample.describe(int(totals.argmin()))}. Remove rows with no trials."
        )
    return np.asarray(totals)


def learn_response(
    response: Expression, frame: Frame, family: Family, notes: Notes, *, weighted: bool
) -> tuple[Variable, Array]:
    """The response and its (rows,) values. A ``weighted`` binomial one may be a share."""
    name, wanted = response.label, family.support
    variable, y = learn(response, frame)
    is_event = family.is_binary and not (weighted and variable.kind == "number")
    if is_event:
        _check_two_levels(variable)
        good = (y == 0) | (y == 1)
        wanted = f"0 or 1, boolean, or two labels, as from C({name})"
    else:
        good = family.supports(require_numbers(variable, y, "response"))
    if not good.all():
        row = int(np.argmin(good))
        raise DataError(
            f"The {family.name} response '{name}' is {y[row]:g} in "
            f"{frame.sample.describe(row)}. It must be {wanted}; recode it, or choose "
            "another family."
        )
    if is_event:
        notes.add(f"The event is {name} = {binary_levels(variable)[-1]}.")
    return variable, y.astype(np.float64, copy=False)


def note_binary_response(
    response: Variable, y: Array, family: Family, notes: Notes
) -> None:
    if family.is_linear and ((y == 0) | (y == 1)).all():
        notes.add(
            f"'{response.label}' is 0 or 1, so this is a linear model of its probability. "
            "For odds ratios, use calme.fit with family='binomial'."
        )


def binary_levels(response: Variable) -> tuple[object, ...]:
    """The values of a binary response as the user knows them; the second is the event."""
    return response.levels or ((False, True) if response.kind == "boolean" else (0, 1))


def _check_two_levels(response: Variable) -> None:
    levels = binary_levels(response)
    if len(levels) > 2 or response.kind == "basis":
        raise DataError(
            f"The binomial response '{response.label}' has the levels "
            f"{listing(levels)}. It must have two: merge them, or write "
            f"I({response.label} == {levels[-1]!r})."
        )
