"""Keeping the allocator from handing a batch's or a frame's memory back to the system after each use."""

import numpy as np

_NEARLY_GLIBCS_LIMIT = 31 << 20


def reuse_freed_memory() -> None:
    """Once glibc has freed a large block, it keeps up to twice as much for later: see mallopt(3).

    Fresh pages would otherwise cost up to a quarter of an update."""
    np.empty(_NEARLY_GLIBCS_LIMIT, np.uint8)


def touch_spare_memory() -> None:
    """Write and free a little less than that. Fresh pages would double the time of a robot's first ticks."""
    blocks = [np.ones(_NEARLY_GLIBCS_LIMIT // 2, np.uint8) for _ in range(3)]
    blocks.clear()
