"""What calme tells its users: the notes of a fit, and the phrases in messages."""

import difflib
import warnings
from collections.abc import Iterable, Iterator

from calme._core.caller import caller_stacklevel
from calme._core.errors import CalmeWarning


def warn(text: str) -> None:
    """Raise a `CalmeWarning` at the user's line."""
    warnings.warn(text, CalmeWarning, stacklevel=caller_stacklevel())


class Notes:
    """Collects the notes of a fit while it is made."""

    def __init__(self) -> None:
        self._quiet = False
        self._texts: dict[str, None] = {}

    def quiet_copy(self) -> "Notes":
        """The notes so far, for a fit such as the unadjusted one that must not warn."""
        copy = Notes()
        copy._quiet, copy._texts = True, dict(self._texts)
        return copy

    def add(self, text: str) -> None:
        """Record a routine fact."""
        self._texts[text] = None

    def warn(self, text: str) -> None:
        """Record something that could change a conclusion, and warn of it."""
        if text not in self._texts and not self._quiet:
            warn(text)
        self.add(text)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)


def count(number: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(
    names: Iterable[object], last: str = "and", most: int = 8, *, quote: str = "'"
) -> str:
    """``'a', 'b' and 'c'``, cut short after ``most`` names."""
    quoted = [f"{quote}{name}{quote}" for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most:,} more"]
    head = ", ".join(quoted[:-1])
    return f"{head} {last} {quoted[-1]}" if head else "".join(quoted)


def suggestion(name: str, known: Iterable[str]) -> str:
    """`` Did you mean 'age'?``, or nothing when no known name is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean '{folded[near[0]]}'?" if near else ""
