"""The most solver steps whose worst case fits a latency budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from lerobot.utils.constants import OBS_STATE

from ..evaluation.checkpoints import LoadedPolicy
from ..evaluation.timing import Latency, time_plans
from ..flow.steps import ForkRule
from ..processing.normalizer import robot_facts


@dataclass(frozen=True)
class Fit:
    precision: str
    num_inference_steps: int  # 0 where even one step is too slow
    latency: Latency  # at that many steps, or at one
    control_hz: float  # when the loop waits for each plan
    background_control_hz: float  # when a plan is made while the actions of the last one run
    use_onnx_runtime: bool | None


def most_steps(measure: Callable[[int], Latency], deadline_ms: float, max_steps: int) -> tuple[int, Latency]:
    """Bisect, since cost grows with steps. The answer is always one that was measured to fit."""
    measure = cache(measure)
    if measure(1).p99_ms > deadline_ms:
        return 0, measure(1)
    fits, too_many = 1, max_steps + 1
    while too_many - fits > 1:
        steps = math.ceil((fits + too_many) / 2)
        fits, too_many = (steps, too_many) if measure(steps).p99_ms <= deadline_ms else (fits, steps)
    return fits, measure(fits)


def _plausible_frame(loaded: LoadedPolicy) -> dict[str, Any]:
    """One that the checks of a robot's set-up let through."""
    config = loaded.policy.config
    stats: Any = next((step.stats for step in loaded.preprocessor.steps if hasattr(step, "stats")), None)
    facts = robot_facts(config, stats or {})
    frame = {key: torch.rand(1, *feature.shape) for key, feature in config.input_features.items()}
    if limits := facts["state_limits"]:
        edges = [max(pair, key=abs) for pair in zip(limits["low"], limits["high"], strict=True)]
        frame[OBS_STATE] = torch.tensor(edges).view_as(frame[OBS_STATE])
    for key, camera in facts["cameras"].items():
        _, channels, height, width = frame[key].shape
        width = round(height * camera["aspect"][0]) if config.resize_shape and "aspect" in camera else width
        frame[key] = torch.full((1, channels, height, width), camera["depth"] or 0.5)
    return frame | {"task": (config.tasks or [""])[:1]}


def fit_deadline(loaded: LoadedPolicy, deadline_ms: float, seconds: float) -> Fit:
    """Time whole ticks, processors included, in which the solver takes every step that it may."""
    policy, config = loaded.policy, loaded.policy.config
    frame = _plausible_frame(loaded)
    solver, max_steps = config.solver, config.num_inference_steps
    lacks_head = policy.model.velocity_updates and not policy.model.variance_updates
    is_fork = solver == "fork" and config.eta is None and not lacks_head
    worst = ForkRule(config.fork_threshold, max_steps).max_steps if is_fork else max_steps

    def measure(steps: int) -> Latency:
        config.solver, config.num_inference_steps = "euler", steps
        return time_plans(loaded, [frame], seconds)

    steps, latency = most_steps(measure, deadline_ms, worst)
    config.solver, config.num_inference_steps = solver, max_steps
    hz = 1000 / latency.p99_ms
    return Fit(
        config.inference_precision, steps, latency, hz, hz * config.n_action_steps, config.use_onnx_runtime
    )
