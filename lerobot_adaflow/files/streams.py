"""Writing a large file while the caller makes the next part of it."""

import os
import shutil
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

_LEAST_HANDED_OVER = 1 << 16  # bytes; less is quicker to write than to pass to a thread
_MOST_WAITING = 32
_SYNC_BYTES = 64 << 20
_SPARE_DISK_BYTES = 64 << 20


def require_disk(folder: Path, needed: int, what: str, other_fixes: str) -> str:
    """An error if `what` would not fit in `folder`. Returns its size, in words."""
    volume = next(place for place in (folder.resolve(), *folder.resolve().parents) if place.exists())
    free = shutil.disk_usage(volume).free
    size = f"{what} takes {needed / 1e6:,.1f} MB; {free / 1e6:,.0f} MB are free."
    if needed + _SPARE_DISK_BYTES > free:
        raise OSError(f"{size} Free some space, {other_fixes}.")
    return size


@contextmanager
def appending(path: Path) -> Iterator[Callable[[memoryview], None]]:
    """A function that appends bytes, which must then stay unchanged. On exit they are all on the disk."""
    writes: deque[Future] = deque()
    syncs: list[Future] = []
    unsynced = 0
    with path.open("wb") as file, ThreadPoolExecutor(1) as writer, ThreadPoolExecutor(1) as syncer:

        def append(data: memoryview) -> None:
            nonlocal unsynced
            if data.nbytes < _LEAST_HANDED_OVER and not writes:
                file.write(data)
                return
            writes.append(writer.submit(file.write, data))
            if len(writes) > _MOST_WAITING:
                writes.popleft().result()
            unsynced += data.nbytes
            if unsynced > _SYNC_BYTES and (not syncs or syncs[-1].done()):
                syncs.append(syncer.submit(os.fsync, file.fileno()))
                unsynced = 0

        yield append
        for job in (*writes, *syncs):
            job.result()
        file.flush()
        os.fsync(file.fileno())
