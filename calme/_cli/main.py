"""The ``calme`` command: `calme.fit` and ``summary()`` for the shell."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import calme
from calme._cli import flags as _flags
from calme._cli import records
from calme._core import options as _options
from calme._core.data.read_table import read_for_model
from calme._core.errors import CalmeError, CalmeWarning, DataError
from calme._core.messages import listing, suggestion
from calme._core.report import sections
from calme._core.results.ratios import no_ratios

_BAD_INPUT, _BAD_USAGE, _INTERRUPTED = 1, 2, 130
_RECORDS = {"csv": records.as_csv, "json": records.as_json}


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", CalmeWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            _run(_flags.parse(arguments))
    except CalmeError as error:
        _tell("error", error)
        return _BAD_USAGE if isinstance(error, _flags.UsageError) else _BAD_INPUT
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        _tell("error", f"{type(error).__name__}: {error}")
        return _BAD_INPUT
    return 0


def _run(options: dict[str, Any]) -> None:
    formula, form = options.pop("formula"), options.pop("format")
    figure = options.pop("plot", None)
    anova, ratios = options.pop("anova", False), options.pop("exponentiate", False)
    if anova and ratios and form in _RECORDS:
        raise _flags.UsageError(
            f"--format {form} holds one table. Choose --anova or --exponentiate."
        )
    if figure is not None:
        _check_figure_path(Path(figure))
    reading = {
        name: options.pop(name) for name in _flags.READER_FLAGS if name in options
    }
    data = _load(options.pop("data"), reading)
    if "subset" in options:
        data = _subset(data, options.pop("subset"))
    if len(options.get("longitudinal", [])) == 1:
        (options["longitudinal"],) = options["longitudinal"]
    if "long_data" in options:
        options["long_data"] = _load(options["long_data"], reading)
    fit = calme.fit(formula, data, **options)
    if figure is not None:
        _save_figure(fit, figure)
    _write(_formatted(fit, form, anova, ratios), as_file=form != "text")


def _formatted(fit: Any, form: str, anova: bool, ratios: bool) -> str:
    if ratios and fit._ratio is None:
        raise no_ratios("--exponentiate")
    if form in _RECORDS:
        if anova:
            return _RECORDS[form](fit.anova().reset_index())
        return _RECORDS[form](fit.tidy(exponentiate=True) if ratios else fit.tidy())
    tables = [sections.tests_table(fit.anova())] if anova else []
    if ratios and not fit._ratio_sections():
        tables.insert(0, sections.ratio_table(fit._ratio, fit.tidy(), None))
    summary = fit.summary()._with_tables(tables)
    if form == "html":  # a fragment cannot declare its encoding
        return str(summary.as_html().encode("ascii", "xmlcharrefreplace"), "ascii")
    return str(summary if form == "text" else getattr(summary, f"as_{form}")())


def _load(name: str, reading: dict[str, Any]) -> pd.DataFrame:
    """A file, or failing that a bundled data set."""
    bundled = calme.datasets.names()
    if name in bundled and not os.path.isfile(name):
        _options.refuse("to a bundled data set", **reading)
        return calme.datasets.load(name)
    if name.isidentifier() and not os.path.exists(name):
        raise DataError(
            f"'{name}' is neither a file nor a bundled data set."
            f"{suggestion(name, bundled)} Those are {listing(bundled)}."
        )
    return read_for_model(name, **reading)


def _subset(data: pd.DataFrame, test: str) -> pd.DataFrame:
    try:
        kept = data.eval(test, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # pandas raises many kinds
        raise CalmeError(f"Cannot read --subset '{test}': {error}.") from None
    if not (isinstance(kept, pd.Series) and pd.api.types.is_bool_dtype(kept)):
        raise CalmeError(
            f"--subset must be true or false for each row, as 'day == 0' is, not '{test}'."
        )
    if not kept.any():
        raise DataError(f"No row passes --subset '{test}'. Check its values.")
    return data[kept]


def _check_figure_path(path: Path) -> None:
    """Refuse before the fit, which may be long."""
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise CalmeError(f"--plot needs a .png, .pdf or .svg file, not '{path}'.")
    if not path.parent.is_dir():
        raise CalmeError(f"Cannot save '{path}': there is no folder '{path.parent}'.")


def _save_figure(fit: Any, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    try:
        fit.plot().savefig(path, dpi=200)
    except OSError as error:
        raise CalmeError(f"Cannot save '{path}': {error.strerror}.") from None


def _write(text: str, *, as_file: bool) -> None:
    """Output that is redirected to make a file is UTF-8, whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = "utf-8" if as_file and not sys.stdout.isatty() else None
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    print(text.rstrip("\n"), flush=True)


def _tell(kind: str, message: object) -> None:
    line = " ".join(_flags.in_flags(str(message)).splitlines())
    print(f"calme: {kind}: {line}", file=sys.stderr)
