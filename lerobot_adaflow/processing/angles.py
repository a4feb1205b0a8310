"""Joints whose values wrap around. The policy sees them unbroken, and the robot gets its own range back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from lerobot.processor import ProcessorStep, ProcessorStepRegistry, TransitionKey
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..checks.features import matching_joints
from ..checks.recording import wrapping_joints
from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording

# For each joint: `joint`, its position; `turn`; `start`, where its range begins for the policy; `low`, where
# it begins for the robot; and for an action `state`, the position of the same joint in the state, or -1.
Angles = dict[str, list[dict[str, Any]]]


def fit_angles(config: AdaFlowConfig, recording: Recording) -> Angles:
    """Cut each of `angle_joints` open at the angle that it visits least."""
    names = {
        key: config.joint_names(key) or [str(number) for number in range(values.shape[1])]
        for key, values in recording.columns.items()
        if key in (OBS_STATE, ACTION)
    }
    every = [name for own in names.values() for name in own]
    is_angle = dict(zip(every, matching_joints("angle_joints", config.angle_joints, every), strict=True))
    angles: Angles = {key: [] for key in names}
    cuts: dict[str, float] = {}
    for key, own in names.items():
        turns = wrapping_joints(recording, key)
        for joint in np.flatnonzero([is_angle[name] for name in own]).tolist():
            name, values = own[joint], np.sort(recording.columns[key][:, joint]).astype(float)
            turn = turns.get(joint, 360.0 if np.abs(values).max() > 1.01 * math.tau else math.tau)
            gaps = np.diff(values, prepend=values[-1] - turn)
            start = cuts.setdefault(name, float(values[gaps.argmax()] - gaps.max() / 2))
            usual = (
                edge
                for edge in (-turn / 2, 0.0)
                if edge - 1e-3 <= values[0] and values[-1] <= edge + turn + 1e-3
            )
            state = names[OBS_STATE].index(name) if name in names.get(OBS_STATE, []) else -1
            angles[key].append(
                {
                    "joint": joint,
                    "turn": turn,
                    "start": start,
                    "low": next(usual, float(values[0])),
                    "state": state,
                }
            )
    return angles


def cut_open(values: Tensor, joints: list[dict[str, Any]], edge: str = "start") -> Tensor:
    """Move each angle by whole turns into the range that begins at its `edge`."""
    columns = list(values.unbind(-1))
    for angle in joints:
        turns = ((columns[angle["joint"]] - angle[edge]) / angle["turn"]).floor()
        columns[angle["joint"]] = columns[angle["joint"]] - turns * angle["turn"]
    return torch.stack(columns, dim=-1)


def unbroken(recording: Recording, angles: Angles) -> Recording:
    opened = {key: cut_open(torch.from_numpy(recording.columns[key]), angles[key]).numpy() for key in angles}
    return replace(recording, columns=recording.columns | opened)


@ProcessorStepRegistry.register("adaflow_unwrap_angles")
@dataclass
class UnwrapAngles(ProcessorStep):
    angles: Angles = field(default_factory=dict)

    def __call__(self, transition: Any) -> Any:
        transition = transition.copy()
        observation = dict(transition.get(TransitionKey.OBSERVATION) or {})
        if self.angles.get(OBS_STATE) and OBS_STATE in observation:
            observation[OBS_STATE] = cut_open(observation[OBS_STATE], self.angles[OBS_STATE])
            transition[TransitionKey.OBSERVATION] = observation
        if (actions := transition.get(TransitionKey.ACTION)) is not None:
            transition[TransitionKey.ACTION] = self._continued(actions, observation.get(OBS_STATE))
        return transition

    def _continued(self, actions: Tensor, state: Tensor | None) -> Tensor:
        """A chunk that goes on from the state with no jump, even for a joint that turns right round."""
        actions = cut_open(actions, self.angles[ACTION])
        for angle in self.angles[ACTION] if actions.ndim == 3 else []:
            chunk = actions[..., angle["joint"]]
            origin = chunk[:, :1]
            if state is not None and angle["state"] >= 0:
                origin = state[..., angle["state"]].reshape(len(chunk), -1)[:, -1:]
            chunk -= (chunk.diff(dim=1, prepend=origin) / angle["turn"]).round().cumsum(dim=1) * angle["turn"]
        return actions

    def get_config(self) -> dict[str, Any]:
        return {"angles": self.angles}

    def transform_features(self, features: Any) -> Any:
        return features


@ProcessorStepRegistry.register("adaflow_wrap_angles")
@dataclass
class WrapAngles(UnwrapAngles):
    def __call__(self, transition: Any) -> Any:
        actions = cut_open(transition[TransitionKey.ACTION], self.angles[ACTION], "low")
        return {**transition, TransitionKey.ACTION: actions}
