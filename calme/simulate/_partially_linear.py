"""`partially_linear` is not written yet."""

from typing import Any


def partially_linear(*args: Any, **options: Any) -> Any:
    raise NotImplementedError("partially_linear is not written yet.")
