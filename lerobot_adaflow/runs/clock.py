"""A run's minutes are those in which it could work."""

import threading
import time
from collections.abc import Callable

Clock = Callable[[], float]

_BEAT_SECONDS = 0.5
# Longer than any one call keeps the interpreter from its other threads.
_ASLEEP_SECONDS = 5


class AwakeClock:
    """Seconds since an arbitrary start, less those in which the process was stopped or its machine slept."""

    def __init__(self) -> None:
        self._last, self._slept, self._lock = time.monotonic(), 0.0, threading.Lock()
        self._has_ended = threading.Event()

    def __enter__(self) -> "AwakeClock":
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._has_ended.set()

    def __call__(self) -> float:
        with self._lock:
            gap, self._last = (now := time.monotonic()) - self._last, now
            self._slept += gap * (gap > _ASLEEP_SECONDS)
            return now - self._slept

    def _beat(self) -> None:
        while not self._has_ended.wait(_BEAT_SECONDS):
            self()
