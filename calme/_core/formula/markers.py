"""Read ``s()``, ``me()``, ``offset()`` and ``strata()``: calls that give a term its role."""

from dataclasses import dataclass, replace
from numbers import Real

from calme._core.errors import FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.functions import MARKERS
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms
from calme._core.formula.tokens import call_parts, split
from calme._core.messages import listing


@dataclass(frozen=True)
class Mismeasured:
    """``me(variable, sd=, time=)``, or ``me(first, second, ...)``."""

    variable: Expression  #: of replicates: their mean, under the first one's label
    sd: float | None
    time: Expression | None
    sd_column: Expression | None = None
    replicates: tuple[Expression, ...] = ()

    @property
    def follows_trajectory(self) -> bool:
        """Whether nothing but a subject's other visits tells the size of the error."""
        return self.sd is None and self.sd_column is None and not self.replicates


@dataclass(frozen=True)
class Smooth:
    """``s(variable, by=, k=)``."""

    variable: Expression
    by: Expression | None = None
    k: int | None = None

    @property
    def label(self) -> str:
        return f"s({self.variable.label})" + (f":{self.by.label}" if self.by else "")


class Markers:
    """Binds the variables of a formula, and remembers those that were marked."""

    def __init__(self, scope: Scope, *, stratified: bool = False) -> None:
        self._scope = scope
        self._names = MARKERS | {"strata"} if stratified else MARKERS
        #: For s(), offset() and strata(), the variables inside each whole call.
        self._inside: dict[str, dict[Expression, list[Expression]]] = {
            name: {} for name in ("s", "offset", "strata")
        }
        self._smooths: dict[Expression, Smooth] = {}
        self.mismeasured: dict[Expression, Mismeasured] = {}

    @property
    def reserved(self) -> list[Expression]:
        """The variables that a dot does not stand for."""
        calls = [inner for calls in self._inside.values() for inner in calls.values()]
        calls += [
            [*m.replicates[1:], *filter(None, [m.sd_column])]
            for m in self.mismeasured.values()
        ]
        return [variable for inner in calls for variable in inner]

    def bind(self, text: str) -> Expression:
        """``me(x)`` is the variable x; `take` removes the other calls again."""
        name, arguments = call_parts(text)
        if name not in self._names:
            variable = self._scope.bind(text)
            marked = self.mismeasured.get(variable)
            return marked.variable if marked else variable
        plain = [argument for argument in arguments if len(split(argument, "=")) == 1]
        if not (plain and all(plain) and plain == arguments[: len(plain)]):
            raise FormulaError(f"'{text}' must start with a variable, as in {name}(x).")
        if name == "me":
            return self._mark(self._mismeasured(plain, arguments[len(plain) :], text))
        inside = [self._scope.bind(argument) for argument in plain]
        if name == "s":
            smooth = self._smooth(inside[0], arguments[1:], text)
            size = f"[k={smooth.k}]" if smooth.k else ""
            call = replace(inside[0], label=smooth.label + size)
            self._smooths[call] = smooth
            inside += filter(None, [smooth.by])
        elif len(plain) < len(arguments) or (name == "offset" and len(plain) > 1):
            what = "one variable" if name == "offset" else "variables"
            raise FormulaError(f"'{text}': {name}() takes {what} and nothing else.")
        else:
            call = replace(
                inside[0], label=f"{name}({', '.join(v.label for v in inside)})"
            )
        self._inside[name][call] = inside
        return call

    def take(self, name: str, terms: Terms) -> tuple[Terms, list[Expression]]:
        """``terms`` without the calls of ``name``, and the variables inside those."""
        rest, calls = self._separate(name, terms)
        return rest, [
            variable for call in calls for variable in self._inside[name][call]
        ]

    def take_smooths(self, terms: Terms) -> tuple[Terms, list[Smooth]]:
        rest, calls = self._separate("s", terms)
        return rest, [self._smooths[call] for call in calls]

    def _separate(self, name: str, terms: Terms) -> tuple[Terms, list[Expression]]:
        calls = self._inside[name]
        marked = [p for p in terms.products if any(v in calls for v in p)]
        for product in marked:
            if len(product) > 1:
                hint = (
                    " For a curve in each group, write s(t, by=group)."
                    if name == "s"
                    else ""
                )
                raise FormulaError(
                    f"'{':'.join(v.label for v in product)}' puts {name}() in an "
                    f"interaction. It must be a term of its own.{hint}"
                )
        rest = tuple(product for product in terms.products if product not in marked)
        return Terms(terms.intercept, rest), [call for (call,) in marked]

    def _mark(self, marked: Mismeasured) -> Expression:
        if self.mismeasured.setdefault(marked.variable, marked) != marked:
            raise FormulaError(
                f"'{marked.variable.label}' is in two me() terms that differ. Write me() "
                "once; elsewhere the plain name means the calibrated value."
            )
        return marked.variable

    def _smooth(self, variable: Expression, arguments: list[str], text: str) -> Smooth:
        options = _options(arguments, ("by", "k"), text, "s(t, by=arm) or s(t, k=20)")
        k = self._number(options["k"]) if "k" in options else None
        if "k" in options and not (k is not None and 4 <= k <= 200 and k == int(k)):
            raise FormulaError(
                f"'{text}': k= is the size of the curve's basis, a whole number from 4 to 200."
            )
        return Smooth(variable, self._named(options.get("by")), int(k) if k else None)

    def _mismeasured(
        self, readings: list[str], arguments: list[str], text: str
    ) -> Mismeasured:
        options = _options(
            arguments, ("sd", "time"), text, "me(x, sd=0.25) or me(x, time=day)"
        )
        if len(readings) > 1:
            if self._number(readings[1]) is not None:
                raise FormulaError(
                    f"'{text}' must name its error's SD, as in sd={readings[1]}."
                )
            if options:
                raise FormulaError(
                    f"'{text}' has replicate readings, whose differences give the error's "
                    f"size. Remove {listing(options)}."
                )
            return self._replicated(readings, text)
        variable, time = self._scope.bind(readings[0]), self._named(options.get("time"))
        word = options.get("sd")
        if word is None:
            return Mismeasured(variable, None, time)
        sd = self._number(word)
        if sd is None:
            return Mismeasured(variable, None, time, sd_column=self._named(word))
        if not 1e-60 < sd < 1e60:
            raise FormulaError(
                f"'{text}': sd= must be one positive number or a column, the SD of the "
                "measurement error. For a variable without error, remove me()."
            )
        return Mismeasured(variable, sd, time)

    def _replicated(self, readings: list[str], text: str) -> Mismeasured:
        replicates = tuple(
            self._scope.bind(reading).with_gaps() for reading in readings
        )
        if len(set(replicates)) < len(replicates):
            raise FormulaError(f"'{text}' has one reading twice. Name each once.")
        mean = self._scope.bind(f"mean_reading({', '.join(readings)})").with_gaps()
        return Mismeasured(
            replace(mean, label=replicates[0].label), None, None, replicates=replicates
        )

    def _named(self, text: str | None) -> Expression | None:
        return None if text is None else self._scope.bind(text.strip("'\""))

    def _number(self, word: str) -> float | None:
        """A number as written, or one of the caller's by its name."""
        try:
            return float(word)
        except ValueError:
            value = (
                None if word in self._scope.columns else self._scope.caller.get(word)
            )
            return float(value) if isinstance(value, Real) else None


def _options(
    arguments: list[str], keys: tuple[str, ...], text: str, example: str
) -> dict[str, str]:
    options: dict[str, str] = {}
    for argument in arguments:
        key, *value = split(argument, "=")[::2]
        if key not in keys or key in options or not any(value[:1]):
            raise FormulaError(
                f"'{text}' cannot have '{argument}'. After the variable it takes "
                f"{'= and '.join(keys)}=, each once, as in {example}."
            )
        options[key] = "=".join(value)
    return options
