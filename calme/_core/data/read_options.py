"""The options of `calme.read_table`, checked, and what all readers share."""

import contextlib
import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import Any, TypeVar

from calme._core import options as _options
from calme._core.errors import CalmeError, DataError
from calme._core.messages import listing, suggestion

Part = TypeVar("Part")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A file's name, for messages, and the options. None means: find out."""

    name: str
    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_rows: int | Iterable[int] | None = None
    missing: str | float | Iterable[str | float] | None = None
    value_labels: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            _options.choice("decimal", self.decimal, ".,")
        if self.header_row is not None:
            _options.whole("header_row", self.header_row, 1)
        if self.value_labels is not None:
            _options.flag("value_labels", self.value_labels)
        if self.sep is not None and not (
            isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n'
        ):
            raise CalmeError(f"sep= must be one character, not {self.sep!r}.")

    def only(self, kind: str, *allowed: str) -> None:
        """Refuse the options that a file of this ``kind`` has no use for."""
        kept = {"name", "missing", *allowed}
        others = {name: value for name, value in vars(self).items() if name not in kept}
        _options.refuse(f"to {kind}", **others)

    def skipped(self) -> set[int]:
        return {_options.whole("skip_rows", row, 1) for row in _several(self.skip_rows)}

    def missing_values(self) -> list[str | float]:
        """Each code of ``missing`` as text and, if it is one, as a number."""
        codes = _several(self.missing)
        if not all(isinstance(code, str | Real) for code in codes):
            raise CalmeError(f"missing= must be text or numbers, not {self.missing!r}.")
        values: list[str | float] = [str(code).strip() for code in codes]
        for code in codes:
            with contextlib.suppress(ValueError):
                values.append(float(code))
        return values

    def error(self, cause: str) -> DataError:
        return DataError(f"Cannot read '{self.name}': {cause}")

    def library(self, package: str) -> ModuleType:
        """Import an optional reader, or say how to install it."""
        try:
            return importlib.import_module(package)
        except ImportError:
            raise self.error(
                f"it needs {package}. Install that with: python -m pip install {package}"
            ) from None

    def choose(self, parts: Mapping[str, Part], likely: list[str]) -> Part:
        """The sheet or data frame that was asked for, or the only ``likely`` one."""
        names, sheet = list(parts), self.sheet
        if not names:
            raise self.error("it holds no table.")
        if sheet is None:
            if len(likely) == 1 or len(names) == 1:
                return parts[(likely or names)[0]]
            raise self.error(
                f"it holds the tables {listing(likely or names, most=20)}. To choose "
                f"one, pass sheet={(likely or names)[0]!r} to read_table."
            )
        by_number = {str(k): name for k, name in enumerate(names, 1)}
        name = sheet if sheet in names else by_number.get(str(sheet))
        if name is None:
            raise self.error(
                f"it has no sheet {sheet!r}.{suggestion(str(sheet), names)} Name one "
                f"of {listing(names, 'or', most=20)}, or count from 1."
            )
        return parts[str(name)]


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    is_one = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if is_one else list(value)
