"""Survey a delimited file before pandas parses it.

pandas gives values, but not each row's line and number of fields, nor how a number was
spelled, which tells 007 from 7 and 1.10 from 1.1. One vectorized pass finds those.
"""

import codecs
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

#: A field's spelling is one byte: the characters after its decimal mark, and these bits.
#: An odd one may be a code such as 007, or has padding or more than ASCII.
PLACES, POINT, COMMA, END_ZERO, ODD = 15, 16, 32, 64, 128

_BLOCK = 1 << 19  #: small enough for the processor's cache
_MOST_LINES = 10_000  #: in one cell. More are the work of a stray quote.
_LF, _CR, _SPACE, _QUOTE, _ZERO, _POINT, _COMMA, _MINUS, _PLUS = b'\n\r "0.,-+'


@dataclass(frozen=True)
class Layout:
    """Every row of a file, blank ones included. The first three end with the file's end."""

    starts: np.ndarray  #: (rows + 1,) in bytes
    lines: np.ndarray  #: (rows + 1,) on which each starts
    first_fields: np.ndarray  #: (rows + 1,) in ``spellings``
    has_text: np.ndarray  #: (rows,) False where the row may be blank
    spellings: np.ndarray  #: (fields,)


class _Untidy(Exception):
    """pandas might cut this text otherwise than the csv module does."""


def survey(file: BinaryIO, sep: str) -> Layout | None:
    """None unless the file is UTF-8, and its quotes and line ends are regular."""
    kind = np.int32 if file.seek(0, os.SEEK_END) < 2**30 else np.int64
    file.seek(0)
    start = file.seek(3 if file.read(3) == codecs.BOM_UTF8 else 0)
    counts = [np.array([first], kind) for first in (start, 1, 0)]
    blocks = [(*counts, np.zeros(0, bool), np.zeros(0, np.uint8))]
    try:
        for block in _blocks(file, sep):
            *within, has_text, spellings = _survey_block(block, ord(sep))
            counts = [
                c.astype(kind) + b[-1] for c, b in zip(within, counts, strict=True)
            ]
            blocks.append((*counts, has_text, spellings))
    except (_Untidy, UnicodeDecodeError):
        return None
    return Layout(*map(np.concatenate, zip(*blocks, strict=True)))


def _blocks(file: BinaryIO, sep: str) -> Iterator[bytes]:
    """Whole rows, each block between two line ends."""
    while block := file.read(_BLOCK):
        parts = [b"\n", block, file.readline()]
        quotes = b'"' in block and _count(block, _QUOTE)
        while (quotes := quotes + parts[-1].count(b'"')) % 2:
            parts.append(file.readline())
            if not parts[-1] or len(parts) > _MOST_LINES:
                raise _Untidy
        block = b"".join(parts)
        if b"\0" in block or b"\x1a" in block or (sep == " " and b"\t" in block):
            raise _Untidy
        if not block.isascii():
            block.decode()  # raises unless it is UTF-8
        yield block if block.endswith(b"\n") else block + b"\n"


def _count(block: bytes, byte: int) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == byte))


class _Signs:
    """The separators, line ends, quotes, spaces and decimal marks of a block.

    They all come before "0" in ASCII, as do a few others that do no harm here.
    """

    def __init__(self, block: bytes, sep: int) -> None:
        self.text = text = np.frombuffer(block, np.uint8)
        self.at = np.flatnonzero(
            text < _ZERO if sep < _ZERO else (text < _ZERO) | (text == sep)
        )
        self.signs = text.take(self.at)
        #: The characters between each sign and the next.
        self.runs = np.zeros(len(self.at), np.uint8)
        gaps = np.diff(self.at)
        self.runs[:-1] = np.minimum(gaps, PLACES + 1, out=gaps) - 1
        self.is_plus_or_minus = (self.signs == _MINUS) | (self.signs == _PLUS)
        self.ends_line = self.ends_row = self.signs == _LF
        self.ends_field = self.ends_row | (self.signs == sep)
        if _QUOTE in block:
            outside = self._outside_quotes(sep)
            self.ends_row = self.ends_line & outside
            self.ends_field &= outside
        #: The last sign before each field's end.
        self.last_signs = np.flatnonzero(self.ends_field[1:])

    def _outside_quotes(self, sep: int) -> np.ndarray:
        """Which signs are outside quotes. These must enclose whole cells."""
        is_quote = self.signs == _QUOTE
        inside = np.logical_xor.accumulate(is_quote)
        quotes = self.at.take(np.flatnonzero(is_quote))
        for beside in map(self.text.take, (quotes[::2] - 1, quotes[1::2] + 1)):
            is_regular = (beside == sep) | (beside == _LF) | (beside == _CR)
            if not (is_regular | (beside == _QUOTE)).all():
                raise _Untidy
        if (inside & (self.signs == _CR)).any():
            raise _Untidy
        return ~inside

    def check_spacing(self, sep: int) -> None:
        """A CR must end a line, and a space that separates must stand alone."""
        signs, touch = self.signs, self.runs[:-1] == 0
        wrong = (signs[:-1] == _CR) & ~(touch & self.ends_line[1:])
        if sep == _SPACE:
            between = self.ends_field & (signs == _SPACE)
            wrong |= touch & between[:-1] & (signs[1:] <= _SPACE)
            wrong |= touch & between[1:] & (signs[:-1] <= _SPACE)
        if wrong.any():
            raise _Untidy

    def decimals(self) -> np.ndarray:
        """The spelling of each field, if it is a number with a decimal mark."""
        within, is_comma = ~self.ends_field, self.signs == _COMMA
        bits = self.runs + np.uint8(POINT) + is_comma * np.uint8(COMMA - POINT)
        bits[:-1] += (self.text.take(self.at[1:] - 1) == _ZERO) * np.uint8(END_ZERO)
        # The 25e of 1.25e+02 are not three decimals.
        bits[:-1] |= self.is_plus_or_minus[1:] * np.uint8(PLACES)
        bits *= within & (is_comma | (self.signs == _POINT))
        for _ in range(3):  # past an exponent's sign, a quote and a CR
            bits[1:] |= bits[:-1] * within[1:]
        return bits.take(self.last_signs)

    def odd_fields(self, is_ascii: bool) -> np.ndarray:
        """With a leading zero, padding at the end, an exponent as in 1E2, or accents."""
        text, signs, touch = self.text, self.signs, self.runs[:-1] == 0
        is_edge = self.ends_field | (signs <= _QUOTE)
        is_start = is_edge.copy()
        is_start[1:] |= is_edge[:-1] & touch & self.is_plus_or_minus[1:]
        is_odd = (
            is_start[:-1]
            & (self.runs[:-1] > 1)
            & (text[1:].take(self.at[:-1]) == _ZERO)
        )
        is_space = (signs <= _SPACE) & (signs != _CR) & ~self.ends_field
        is_odd |= is_space[:-1] & touch & is_edge[1:]
        at = _bare_exponents(text)
        if not is_ascii:
            at = np.append(at, np.flatnonzero(text >= 0xC0))
        is_odd[self.at.searchsorted(at) - 1] = True
        return self.last_signs.searchsorted(np.flatnonzero(is_odd))


def _bare_exponents(text: np.ndarray) -> np.ndarray:
    is_e = text[1:] | np.uint8(32) == ord("e")
    at = np.flatnonzero(is_e & (text[:-1] <= ord("9"))) + 1
    return at[(text.take(at - 1) >= _ZERO) & (text.take(at + 1) - np.uint8(_ZERO) < 10)]


def _survey_block(block: bytes, sep: int) -> tuple[np.ndarray, ...]:
    """The parts of a `Layout`, with counts from the block's start to each row's end."""
    signs = _Signs(block, sep)
    if _CR in block or sep == _SPACE:
        signs.check_spacing(sep)
    spellings = signs.decimals()
    spellings[signs.odd_fields(block.isascii())] |= ODD
    last_fields = np.flatnonzero(signs.ends_row[1:].take(signs.last_signs))
    ends = np.append(0, signs.at[1:].take(signs.last_signs.take(last_fields)))
    lines = np.arange(len(ends))
    if np.count_nonzero(signs.ends_line) > len(ends):
        lines = np.flatnonzero(signs.ends_row[signs.ends_line])
    has_text = _has_text(signs.text, ends, sep)
    return ends[1:], lines[1:], last_fields + 1, has_text, spellings


def _has_text(text: np.ndarray, ends: np.ndarray, sep: int) -> np.ndarray:
    """Whether a row shows a letter, digit or sign at its start or its end."""
    first = ends[:-1] + 1
    first += text.take(first) == _QUOTE
    found = np.zeros(len(first), bool)
    for byte in (text.take(first), text.take(ends[1:] - 1)):
        found |= (byte > _QUOTE) & (byte < 127) & (byte != sep)
    return found
