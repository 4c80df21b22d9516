"""The families of responses. Each is one file here, and is found by its ``name``."""

import importlib
import pkgutil
from typing import Any

from calme._core import options as _options
from calme._core.errors import CalmeError
from calme._core.families.family import Family
from calme._core.messages import listing

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def _descendants(kind: Any) -> list[type[Family]]:
    return [k for child in kind.__subclasses__() for k in (child, *_descendants(child))]


FAMILIES = {family.name: family for family in _descendants(Family)}


def read_family(family: Any) -> Family:
    """From a name, or from a statsmodels family or its class."""
    if isinstance(family, str):
        return FAMILIES[_options.choice("family", family.lower(), FAMILIES)]()
    name = (family if isinstance(family, type) else type(family)).__name__.lower()
    kind = {own.__name__.lower(): own for own in FAMILIES.values()}.get(name)
    if kind is None:
        raise CalmeError(
            f"family= must be {listing(FAMILIES, 'or')}, by name or as a "
            f"statsmodels family, not '{name}'."
        )
    if isinstance(family, type) or type(family.link).__name__ == kind.default_link:
        return kind()
    return kind(family.link)


GAUSSIAN = read_family("gaussian")
