"""All that calme assumes of the tree that rdata's parser makes of an R file."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from calme._core.data.read_options import Reading

#: Bits of a string's header.
_LATIN1, _UTF8 = 1 << 2, 1 << 3


class RObject:
    """A node of the tree. Its parts are decoded only when they are asked for."""

    def __init__(self, node: Any, decode: Callable[[Any], str | None]) -> None:
        self._node = node.referenced_object or node
        self._decode = decode
        self.kind: str = self._node.info.type.name

    def attribute(self, name: str) -> "RObject | None":
        if self._node.attributes is None:
            return None
        return dict(RObject(self._node.attributes, self._decode).items()).get(name)

    @property
    def classes(self) -> list[str]:
        classes = self.attribute("class")
        return [] if classes is None else classes.vector().tolist()

    def names(self) -> list[str]:
        names = self.attribute("names")
        return [] if names is None else [name or "" for name in names.vector()]

    def items(self) -> list[tuple[str, "RObject"]]:
        """The parts of a list or a pairlist. One with no name gets its number."""
        if self.kind == "VEC":
            nodes = self._node.value
            names = self.names() or [""] * len(nodes)
        else:
            nodes, names, pair = [], [], self._node
            while pair.info.type.name == "LIST":
                symbol = pair.tag and (pair.tag.referenced_object or pair.tag)
                names.append((symbol and self._decode(symbol.value)) or "")
                nodes.append(pair.value[0])
                pair = pair.value[1]
        return [
            (name or str(k), RObject(node, self._decode))
            for k, (name, node) in enumerate(zip(names, nodes, strict=True), 1)
        ]

    def vector(self) -> np.ndarray:
        """Text is None where it is missing, and integers and booleans are masked."""
        if self.kind == "STR":
            return np.array([self._decode(node) for node in self._node.value], object)
        value = self._node.value
        return value if isinstance(value, np.ndarray) else np.array([])


def parse(path: Path, reading: Reading) -> RObject:
    parser = reading.library("rdata").parser
    try:
        parsed = parser.parse_file(path, altrep_constructor_dict=_expanders(parser))
    except (NotImplementedError, RecursionError, KeyError, ValueError) as error:
        if not _is_unknown_object(error):
            raise
        raise reading.error(
            "it holds an object that the rdata package cannot parse, such as some "
            "fitted models. In R, save the table alone: saveRDS(data, 'data.rds')."
        ) from error
    native = reading.encoding or parsed.extra.encoding or "utf-8"

    def decode(node: Any) -> str | None:
        if node.value is None:
            return None
        flags = node.info.gp
        marked = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else None
        # R in a C locale claims ASCII, and writes what bytes it was given.
        for encoding in [marked or native, *([] if reading.encoding else ["utf-8"])]:
            try:
                return str(node.value, encoding, "replace" if marked else "strict")
            except (UnicodeError, LookupError):
                continue
        raise reading.error(
            f"its text is not {native}. Pass the right encoding, as in "
            "encoding='cp1252' to read_table."
        )

    return RObject(parsed.object, decode)


def _is_unknown_object(error: Exception) -> bool:
    """As against a file that is cut short, or is not R's."""
    return isinstance(error, RecursionError | KeyError) or "RObjectType" in str(error)


def _expanders(parser: Any) -> dict[bytes, Callable[[Any], tuple[Any, Any]]]:
    """R stores some vectors as recipes. rdata shortens 5:1, and spells NA as "nan"."""
    usual = parser.DEFAULT_ALTREP_MAP

    def sequence(state: Any) -> tuple[Any, np.ndarray]:
        length, first, step = state.value
        info, _ = usual[b"compact_intseq"](state)
        return info, (first + step * np.arange(length)).astype(np.int32)

    def numbers_as_text(state: Any) -> tuple[Any, list[Any]]:
        source, scipen = state.value
        numbers = np.ma.filled(np.ma.asarray(source.value).astype(float), np.nan)
        rounded = np.array([float(f"{number:.15g}") for number in numbers])
        if source.value.dtype.kind == "i":  # 100000, and not 1e+05
            scipen = dataclasses.replace(scipen, value=10)
        source = dataclasses.replace(source, value=rounded)
        info, nodes = usual[b"deferred_string"](
            dataclasses.replace(state, value=(source, scipen))
        )
        for k in np.flatnonzero(np.isnan(numbers)):
            nodes[k].value = None
        return info, nodes

    return {
        **usual,
        b"compact_intseq": sequence,
        b"deferred_string": numbers_as_text,
        b"wrap_list": usual[b"wrap_real"],
    }
