"""Find the user's code on the call stack."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def _outermost_entry() -> tuple[FrameType, int]:
    """The first frame outside calme, and its distance from our caller."""
    frame, distance = sys._getframe(2), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("calme."):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def caller_names() -> Mapping[str, Any]:
    """The variables that the user's code can see, for functions in formulas."""
    frame, _ = _outermost_entry()
    scopes = [dict(frame.f_locals)]
    # A comprehension, a lambda or an inner function also sees the function around it.
    while frame.f_back and frame.f_code in frame.f_back.f_code.co_consts:
        frame = frame.f_back
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, frame.f_globals)


def caller_stacklevel() -> int:
    """The ``stacklevel`` that makes a warning point at the user's line."""
    return _outermost_entry()[1]
