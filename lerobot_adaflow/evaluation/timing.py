"""Latency statistics."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_LEAST_SAMPLES = 3
_MOST_SAMPLES = 500


@dataclass(frozen=True)
class Latency:
    median_ms: float
    p99_ms: float
    samples: int


def time_calls(call: Callable[[], object], seconds: float) -> Latency:
    """Warm up, then time `call` for about `seconds`. It must return only once its device has finished."""
    call()
    durations: list[float] = []
    while len(durations) < _LEAST_SAMPLES or (sum(durations) < seconds and len(durations) < _MOST_SAMPLES):
        start = time.perf_counter()
        call()
        durations.append(time.perf_counter() - start)
    median, p99 = np.percentile(durations, [50, 99]) * 1000
    return Latency(float(median), float(p99), len(durations))
