"""Turn the bytes of a text file into text."""

import codecs
import re

from calme._core.data.read_options import Reading

#: UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_CODE_PAGES = [
    "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950",
]  # fmt: skip
#: From the surrogates that stand for bytes that are not UTF-8, to Western letters.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
#: A word with bytes beyond ASCII. The second half of an Asian character may be a sign.
_WORD = re.compile(rb"[A-Za-z]*(?:[\x80-\xff][@-~]?[A-Za-z]*)+")
_SAMPLE = 200_000


def decode(raw: bytes, reading: Reading) -> str:
    """By the option, a byte-order mark, UTF-8, or a Windows code page, in that order."""
    encoding = reading.encoding or _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise reading.error(f"encoding={encoding!r} is not a known encoding.") from None
    except ValueError:
        if encoding:
            raise reading.error(
                f"it is not valid {encoding}. Save it as UTF-8, or pass another "
                "encoding= to read_table."
            ) from None
        text = _legacy(raw, reading)
    return text.removeprefix("\ufeff").removesuffix("\x1a").replace("\0", "")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(raw: bytes, reading: Reading) -> str:
    """Code pages agree on digits and separators, so only names can be misread."""
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:2000])) > 10:
        raise reading.error(
            "it is not a text file, and its extension names no format that calme "
            "reads. Export it as CSV."
        )
    text = raw.decode("utf-8", "surrogateescape")
    sample = text[:_SAMPLE]
    stray = len(re.findall("[\udc80-\udcff]", sample))
    if len(re.findall(r"[^\0-\x7f]", sample)) > 2 * stray:
        return text.translate(_WESTERN)  # UTF-8, edited once in another program
    words = set(_WORD.findall(raw[:_SAMPLE]))
    if 2 * sum(map(_is_foreign, words)) <= len(words):
        foreign = [word for word in words if _is_foreign(word) and len(word) > 3]
        if foreign:
            _warn_of_guess("cp1252", foreign, reading)
        return raw.decode("cp1252", "replace")
    return _guess(raw, sorted(words), reading)


def _is_foreign(word: bytes) -> bool:
    """Whether a word has too many bytes beyond ASCII to be a Western one."""
    high = sum(b > 127 for b in word)
    # Japanese pairs one such byte, of a range that Western text seldom uses, with ASCII.
    rare = len(re.findall(rb"[\x81-\x90\x98-\x9f]", word))
    return 3 * high > 2 * len(word) > 2 or (rare > 1 and 2 * high >= len(word))


def _guess(raw: bytes, words: list[bytes], reading: Reading) -> str:
    import charset_normalizer

    guess = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES)
    for encoding in [*(match.encoding for match in guess), "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        _warn_of_guess(encoding, words, reading)
        return text
    raise reading.error(
        "it is not UTF-8, and its code page is unclear. Pass it, as in "
        "encoding='cp1251' to read_table."
    )


def _warn_of_guess(encoding: str, words: list[bytes], reading: Reading) -> None:
    example = max(sorted(words), key=len).decode(encoding, "replace")
    reading.warn(
        f"the text is not UTF-8, and was read as {encoding}. If '{example}' is garbled, "
        "pass the right encoding= to read_table."
    )
