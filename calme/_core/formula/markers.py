"""Read ``s()``, ``me()`` and ``offset()``, the calls that give a term its role."""

from dataclasses import dataclass, replace
from numbers import Real

from calme._core.errors import FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.functions import MARKERS
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms
from calme._core.formula.tokens import closing, split, tokenize


@dataclass(frozen=True)
class Mismeasured:
    """``me(variable, sd=, time=)``."""

    variable: Expression
    sd: float | None
    time: Expression | None


class Markers:
    """Binds the variables of a formula, and remembers those that were marked."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        #: For s() and offset(), the variable inside each whole call.
        self._inside: dict[str, dict[Expression, Expression]] = {"s": {}, "offset": {}}
        self.mismeasured: dict[Expression, Mismeasured] = {}

    @property
    def reserved(self) -> list[Expression]:
        """The variables that a dot does not stand for."""
        return [inner for calls in self._inside.values() for inner in calls.values()]

    def bind(self, text: str) -> Expression:
        """``me(x)`` is the variable x; `take` removes the other two calls again."""
        tokens = tokenize(text)
        name = tokens[0].text
        is_call = len(tokens) > 2 and tokens[1].text == "("
        if not (name in MARKERS and is_call and closing(tokens, 1) == len(tokens) - 1):
            return self._scope.bind(text)
        first, *others = split(text[tokens[1].end : -1], ",")[::2]
        if not first or len(split(first, "=")) > 1:
            raise FormulaError(f"'{text}' must start with a variable, as in {name}(x).")
        variable = self._scope.bind(first)
        if name == "me":
            self._mark(Mismeasured(variable, *self._error_options(others, text)))
            return variable
        if others:
            hint = " Set its smoothness with bandwidth=." if name == "s" else ""
            raise FormulaError(
                f"'{text}': {name}() takes one variable and nothing else.{hint}"
            )
        call = replace(variable, label=f"{name}({variable.label})")
        self._inside[name][call] = variable
        return call

    def take(self, name: str, terms: Terms) -> tuple[Terms, list[Expression]]:
        """``terms`` without the calls of ``name``, and the variables inside those."""
        calls = self._inside[name]
        marked = [p for p in terms.products if any(v in calls for v in p)]
        for product in marked:
            if len(product) > 1:
                raise FormulaError(
                    f"'{':'.join(v.label for v in product)}' puts {name}() in an "
                    "interaction. It must be a term of its own."
                )
        rest = tuple(product for product in terms.products if product not in marked)
        return Terms(terms.intercept, rest), [calls[call] for (call,) in marked]

    def _mark(self, marked: Mismeasured) -> None:
        if self.mismeasured.setdefault(marked.variable, marked) != marked:
            raise FormulaError(
                f"'{marked.variable.label}' is in two me() terms that differ. Write me() "
                "once; elsewhere the plain name means the calibrated value."
            )

    def _error_options(
        self, arguments: list[str], text: str
    ) -> tuple[float | None, Expression | None]:
        options: dict[str, str] = {}
        for argument in arguments:
            key, *value = split(argument, "=")[::2]
            if key not in ("sd", "time") or key in options or not any(value[:1]):
                raise FormulaError(
                    f"'{text}' cannot have '{argument}'. After the variable, me() takes "
                    "sd= and time=, each once, as in me(x, sd=0.25) or me(x, time=day)."
                )
            options[key] = "=".join(value)
        sd, time = options.get("sd"), options.get("time")
        return (
            None if sd is None else self._positive(sd, text),
            None if time is None else self._scope.bind(time.strip("'\"")),
        )

    def _positive(self, word: str, text: str) -> float:
        """A number as written, or one of the caller's by its name."""
        value: object
        try:
            value = float(word)
        except ValueError:
            value = (
                self._scope.caller.get(word) if word not in self._scope.columns else 0
            )
        if not (isinstance(value, Real) and 1e-60 < float(value) < 1e60):
            raise FormulaError(
                f"'{text}': sd= must be one positive number, the SD of the measurement "
                "error. For a variable without error, remove me()."
            )
        return float(value)
