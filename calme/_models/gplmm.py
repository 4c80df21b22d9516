"""`gplmm` is not written yet."""

from typing import Any


def gplmm(*args: Any, **options: Any) -> Any:
    raise NotImplementedError("gplmm is not written yet.")
