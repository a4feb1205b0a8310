"""Keeps commands near the demonstrated range. Offsets from the state could otherwise add up without end."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from lerobot.processor import ProcessorStep, ProcessorStepRegistry, TransitionKey
from lerobot.utils.constants import ACTION
from torch import Tensor

from ..checks.robot import USUAL_ACTION_MARGIN, CommandWatch, joint_label
from ..checks.rotations import source_columns
from ..configuration_adaflow import AdaFlowConfig
from ..supervision.habits import ENDLESS
from .angles import Angles, joints_of
from .statistics import HABITS, IDLE, LEAST_ROTATION_UNIT, Stats, rounding, seen_range

# Of the greatest variance that a range and a mean allow. A joint that ramps between two rests has less.
_SWITCH_SHARE = 0.9


def action_limits(config: AdaFlowConfig, stats: Stats, angles: Angles) -> dict[str, Any] | None:
    """The arguments of a `CommandWatch`, as plain data: in the network's columns and the robot's units."""
    if not {"min", "max"} <= stats.get(ACTION, {}).keys():
        return None
    seen = seen_range(stats[ACTION], config.action_feature)
    # As a checkpoint stores them, so that the limits are the same before and after saving.
    low, high = (np.float32(edge).astype(float) for edge in seen)
    span = np.where(high - low > 2 * rounding(np.abs(low)), high - low, 0)
    forms = config.rotation_columns(ACTION)
    span[forms] = span[forms].clip(min=2 * LEAST_ROTATION_UNIT / USUAL_ACTION_MARGIN)
    for angle in joints_of(angles.get(ACTION, [])):
        if (1 + 2 * USUAL_ACTION_MARGIN) * span[angle["joint"]] >= angle["turn"]:  # it turns right round
            low[angle["joint"]], high[angle["joint"]] = -ENDLESS, ENDLESS
    sources = source_columns((config.rotations or {}).get(ACTION), config.action_feature.shape[0])
    labels = [
        "the matrix of the rotation that holds " * (column in forms)
        + joint_label(config.action_names, source)
        for column, source in enumerate(sources)
    ]
    margin = None if config.action_margin is None else min(config.action_margin, ENDLESS)
    is_gripper = np.ravel(stats.get(HABITS, {}).get("shutting", 0)) != 0
    return {
        "labels": labels,
        "low": low.tolist(),
        "high": high.tolist(),
        "span": span.tolist(),
        "margin": margin,
        "idle": (np.ravel(stats[ACTION].get(IDLE, np.zeros(len(low)))) > 0).tolist(),
        "switches": (_is_switch(stats[ACTION], *seen) | is_gripper).tolist(),
    }


def _is_switch(stats: dict[str, Any], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The columns that are nearly always at one of their two ends, as a gripper's command often is."""
    mean, std = (np.ravel(stats.get(name, np.nan)) for name in ("mean", "std"))
    return std**2 > _SWITCH_SHARE * (high - mean) * (mean - low)


@ProcessorStepRegistry.register("adaflow_bound_actions")
@dataclass
class BoundActions(ProcessorStep):
    limits: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.watch = CommandWatch(**self.limits)
        self.is_warming_up = False  # the normaliser tells, since it sees the task

    def __call__(self, transition: Any) -> Any:
        actions = transition[TransitionKey.ACTION]
        if not self.is_warming_up:
            self.watch(actions.detach().float().cpu().numpy())
        return {**transition, TransitionKey.ACTION: self.bounded(actions, self.watch.edges(actions.shape))}

    def bounded(self, actions: Tensor, edges: tuple[np.ndarray, np.ndarray] | None = None) -> Tensor:
        if self.limits["margin"] is None:
            return actions
        return actions.clamp(
            *(actions.new_tensor(e.tolist()) for e in edges or (self.watch.least, self.watch.most))
        )

    def get_config(self) -> dict[str, Any]:
        return {"limits": self.limits}

    def transform_features(self, features: Any) -> Any:
        return features
