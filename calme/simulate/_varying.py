"""`varying` is not written yet."""

from typing import Any


def varying(*args: Any, **options: Any) -> Any:
    raise NotImplementedError("varying is not written yet.")
