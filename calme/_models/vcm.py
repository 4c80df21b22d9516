"""`vcm` is not written yet."""

from typing import Any


def vcm(*args: Any, **options: Any) -> Any:
    raise NotImplementedError("vcm is not written yet.")
