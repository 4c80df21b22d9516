"""`joint_glm` is not written yet."""

from typing import Any


def joint_glm(*args: Any, **options: Any) -> Any:
    raise NotImplementedError("joint_glm is not written yet.")
