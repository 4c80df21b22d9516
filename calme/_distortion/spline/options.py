"""The options of spline restoration, and the names in them."""

from collections.abc import Iterable
from dataclasses import dataclass

from calme._core import options as _options
from calme._core.errors import CalmeError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms
from calme._core.messages import listing, suggestion

Names = str | Iterable[str] | None


@dataclass(frozen=True, kw_only=True)
class SplineOptions:
    undistorted: tuple[str, ...]
    additive: tuple[str, ...]
    given: Terms  #: with an intercept
    relative: bool


def spline_options(
    formula: Formula,
    scope: Scope,
    *,
    method: str | None = None,
    undistorted: Names,
    given: Names,
    additive: Names,
    relative: bool | None,
) -> SplineOptions:
    """Read the options. `build_design` must have ``given.variables`` as its covariates."""
    if formula.confounder is None:
        _options.refuse(
            "without a confounder (y ~ x | confounder)",
            method=method,
            undistorted=undistorted,
            given=given,
            additive=additive,
            relative=relative or None,
        )
    _options.choice("method", method or "spline", ["spline"])
    terms = [f"`{t}`" if t in scope.columns else t for t in as_names("given", given)]
    relative = relative is not None and _options.flag("relative", relative)
    if relative and not terms:
        raise CalmeError(
            "relative=True compares the confounder with its value expected from the "
            "covariates in given=. Name them, as in given=['age', 'sex']."
        )
    products = expand_terms(" + ".join(terms), scope).products if terms else ()
    return SplineOptions(
        undistorted=as_names("undistorted", undistorted),
        additive=as_names("additive", additive),
        given=Terms(True, products),
        relative=relative,
    )


def as_names(option: str, names: Names) -> tuple[str, ...]:
    listed = [] if names is None else [names] if isinstance(names, str) else names
    if isinstance(listed, Iterable):
        listed = tuple(listed)
        if all(isinstance(name, str) for name in listed):
            return listed
    raise CalmeError(f"{option}= must be a name or a list, not {names!r}.")


def named_variables(
    option: str, names: Iterable[str], variables: list[Expression], scope: Scope
) -> set[Expression]:
    """What ``names`` mean: each is one of the model's ``variables``, or a column in one."""
    labels = {variable.label: variable for variable in variables}
    columns = {name for variable in variables for name in variable.names}
    named = set()
    for name in names:
        expression = labels.get(name) or scope.variable(name, f"{option}=")
        is_used = expression.is_column and expression.names <= columns
        if expression not in variables and not is_used:
            raise FormulaError(
                f"{option}= names '{name}', which is not a variable of the model."
                f"{suggestion(name, labels)} Choose from {listing(labels)}."
            )
        named.add(expression)
    return named
