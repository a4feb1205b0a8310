"""Latency statistics."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..configuration_adaflow import AdaFlowConfig
from .checkpoints import LoadedPolicy

_LEAST_SAMPLES = 3
_MOST_SAMPLES = 500


@dataclass(frozen=True)
class Latency:
    median_ms: float
    p99_ms: float
    samples: int


def time_calls(call: Callable[[], object], seconds: float, prepare: Callable[[], object] = tuple) -> Latency:
    """Warm up, then time `call` for about `seconds`. It must return only once its device has finished."""
    call()
    durations: list[float] = []
    while len(durations) < _LEAST_SAMPLES or (sum(durations) < seconds and len(durations) < _MOST_SAMPLES):
        prepare()
        start = time.perf_counter()
        call()
        durations.append(time.perf_counter() - start)
    median, p99 = np.percentile(durations, [50, 99]) * 1000
    return Latency(float(median), float(p99), len(durations))


@torch.inference_mode()
def time_plans(loaded: LoadedPolicy, observations: list[dict[str, Any]], seconds: float) -> Latency:
    """One tick that plans, at batch 1, from raw observation to an action on the CPU."""
    policy, config, upcoming = loaded.policy, loaded.policy.config, itertools.cycle(observations)
    for part in (policy, loaded.preprocessor, loaded.postprocessor):
        part.reset()
    # A plan also encodes the pictures that have come since the last one.
    has_history = isinstance(config, AdaFlowConfig) and config.image_features and config.sees_earlier_pictures

    def tick() -> None:
        loaded.postprocessor(policy.select_action(loaded.preprocessor(dict(next(upcoming)))))

    def come_to_a_plan() -> None:
        for _ in range(policy.count_queued_actions() if has_history else 0):
            tick()
        if policy.count_queued_actions():
            policy.drop_queued_actions()

    return time_calls(tick, seconds, come_to_a_plan)
