"""Spare a fit the cost of faulting its working arrays in again at every step."""

import numpy as np

#: Numbers in the largest working array that is worth keeping.
_LARGEST = 2_000_000


def keep_freed_memory() -> None:
    """glibc gives freed memory back to the system until it has seen a larger block freed.

    Getting it again takes up to a third of a run. The block here is never touched.
    """
    np.empty(_LARGEST)
