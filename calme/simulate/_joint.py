"""`joint` is not written yet."""

from typing import Any


def joint(*args: Any, **options: Any) -> Any:
    raise NotImplementedError("joint is not written yet.")
