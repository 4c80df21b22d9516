"""The options of `calme.read_table`, checked, and what all readers share."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from calme._core import options as _options
from calme._core.data.missing_codes import MissingCodes
from calme._core.errors import CalmeError, DataError
from calme._core.messages import Notes, listing, suggestion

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
    skip_rows: tuple[int, ...] = ()
    missing: MissingCodes = field(default_factory=MissingCodes)
    value_labels: bool | None = None
    notes: Notes = field(default_factory=Notes)

    @classmethod
    def of(
        cls, name: str, skip_rows: Any = None, missing: Any = None, **options: Any
    ) -> "Reading":
        """From the options as users give them."""
        if isinstance(missing, Mapping):
            raise CalmeError(
                "missing= applies to every column, so it takes a list of codes. For one "
                "column, use the table's replace method."
            )
        return cls(
            name=name,
            skip_rows=_several(skip_rows),
            missing=MissingCodes(_several(missing)),
            **options,
        )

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
        if self.encoding is not None and not isinstance(self.encoding, str):
            raise CalmeError(f"encoding= must be a name, not {self.encoding!r}.")
        if not isinstance(self.sheet, str | Integral | None):
            raise CalmeError(f"sheet= must be one name or number, not {self.sheet!r}.")
        for row in self.skip_rows:
            _options.whole("skip_rows", row, 1)

    def only(self, kind: str, *allowed: str) -> None:
        """Refuse the options that a file of this ``kind`` has no use for."""
        kept = {"name", "notes", "missing", *allowed}
        others = {
            name: None if isinstance(value, tuple) and not value else value
            for name, value in vars(self).items()
            if name not in kept
        }
        _options.refuse(f"to {kind}", **others)

    def error(self, cause: str) -> DataError:
        return DataError(f"Cannot read '{self.name}': {cause}")

    def warn(self, text: str) -> None:
        """Warn of a reading that could be wrong."""
        self.notes.warn(f"In '{Path(self.name).name}', {text}")

    def note(self, text: str) -> None:
        """Record a routine fact, for the notes of a fit to this file."""
        self.notes.add(f"In '{Path(self.name).name}', {text}")

    @contextlib.contextmanager
    def blaming_the_file(self, kind: str) -> Iterator[None]:
        """Libraries raise errors of every class for a damaged file, and warn of styles."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except CalmeError:
            raise
        except MemoryError as error:
            raise self.error("it is damaged, or too large for the memory.") from error
        except Exception as error:
            detail = " ".join(str(error).split())[:200] or type(error).__name__
            raise self.error(
                f"it is damaged, locked, or not {kind} ({detail}). Export it again."
            ) from error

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


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return (
        (value,)
        if isinstance(value, str | bytes) or not np.iterable(value)
        else tuple(value)
    )
