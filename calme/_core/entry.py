"""What every model function does first, and last."""

import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from calme._core import options as _options
from calme._core.call_checks import check_call
from calme._core.data.rows import file_notes
from calme._core.data.tables import Data, as_table
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Borrowed
from calme._core.formula.scope import Scope
from calme._core.inference.bootstrap import Resampling
from calme._core.messages import Notes, listing, suggestion
from calme._core.results.call import BORROWED, Call, Remembering, snapshot
from calme._core.results.fit import Fit

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result", bound=Fit)

#: The arguments that hold a table.
_TABLES = ("data", "long_data")


def model(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Refuse an unknown or missing option by name; then fit, and finish the fit.

    To finish it is to record the call for ``update()``, and to check its influences.
    """
    signature = inspect.signature(function)
    parameters = signature.parameters
    options = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
    required = [
        name for name in options if parameters[name].default is inspect.Parameter.empty
    ]

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        check_call(function.__name__, args, kwargs)
        for name in kwargs:
            if name not in parameters:
                raise CalmeError(
                    f"{name}= does not apply to calme.{function.__name__}."
                    f"{suggestion(name, options)} Its options are "
                    f"{listing(options, most=30)}."
                )
        for name in required:
            if kwargs.get(name) is None:
                raise CalmeError(f"calme.{function.__name__} needs {name}=.")
        given = signature.bind(*args, **kwargs).arguments
        arguments = {name: _own(name, value) for name, value in given.items()}
        borrowed = BORROWED.get() or Borrowed()
        token = BORROWED.set(borrowed)
        try:
            fit = function(**arguments)  # type: ignore[call-arg]
        finally:
            BORROWED.reset(token)
        return fit._finished(Call(checked, arguments, borrowed))

    return checked


def dispatcher(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Have ``update()`` come back to this function, to choose the model afresh."""

    @functools.wraps(function)
    def dispatched(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        check_call(function.__name__, args, kwargs)
        fit = function(*args, **kwargs)
        assert fit._call is not None
        return replace(fit, _call=replace(fit._call, function=dispatched))

    return dispatched


def _own(name: str, value: Any) -> Any:
    """An argument that the fit can keep: a file is read now, and a table is copied."""
    if name in _TABLES and value is not None:
        value = as_table(value)
    return list(value) if isinstance(value, Iterator) else snapshot(value)


def open_data(data: Data) -> tuple[pd.DataFrame, Scope]:
    """The table, and the scope that resolves names in it and collects the notes."""
    table = as_table(data)
    scope = Scope(table.columns, Notes())
    for text in file_notes(table):  # the reader has warned of those that deserve it
        scope.notes.add(text)
    if (borrowed := BORROWED.get()) is not None:
        scope.caller = Remembering(scope.caller, borrowed)
    return table, scope


def resampling(
    n_boot: int, seed: int, n_jobs: int, progress: bool | None, *, used: bool
) -> Resampling:
    """Check the options of the bootstrap, which the chosen ``se`` may not use."""
    if used and n_boot in (0, 1):
        raise CalmeError(
            f"n_boot={n_boot} gives no standard errors. Use 2 or more replicates, or "
            "choose another se= to skip the bootstrap."
        )
    if n_jobs != -1:
        n_jobs = _options.whole("n_jobs", n_jobs, 1)
    return Resampling(
        _options.whole("n_boot", n_boot, 0),
        _options.whole("seed", seed, 0),
        n_jobs,
        None if progress is None else _options.flag("progress", progress),
    )
