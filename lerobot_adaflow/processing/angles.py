"""Joints that wrap around, and rotations. The policy sees them unbroken, and the robot gets its own back."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from lerobot.processor import ProcessorStep, ProcessorStepRegistry, TransitionKey
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..checks.recording import wrapping_joints
from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording
from .rotations import fit_rotation, from_forms, to_forms

# For each joint: `joint`, its position; `turn`; `start`, where its range begins for the policy; `low`, where
# it begins for the robot; and for an action `state`, the position of the same joint in the state, or -1.
# Then each of the feature's rotations, which have `columns`: see rotations.py.
Angles = dict[str, list[dict[str, Any]]]


def fit_angles(config: AdaFlowConfig, recording: Recording) -> Angles:
    """Cut each joint that wraps open where it is least, and fit `rotations`."""
    names = {
        key: config.joint_names(key) or [str(number) for number in range(values.shape[1])]
        for key, values in recording.columns.items()
        if key in (OBS_STATE, ACTION)
    }
    turns = {
        own[j]: turn for key, own in names.items() for j, turn in wrapping_joints(recording, key).items()
    }
    angles: Angles = {key: [] for key in names}
    cuts: dict[str, float] = {}
    rotations = config.rotations or {}
    for key, own in names.items():
        in_rotation = {column for group in rotations.get(key, []) for column in group}
        for joint in [j for j, name in enumerate(own) if name in turns and j not in in_rotation]:
            name, values = own[joint], np.sort(recording.columns[key][:, joint]).astype(float)
            turn = turns[name]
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
    for key, groups in rotations.items():
        angles[key] = angles.get(key, []) + [fit_rotation(recording.columns[key], group) for group in groups]
    return angles


def joints_of(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [entry for entry in entries if "joint" in entry]


def rotations_of(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [entry for entry in entries if "columns" in entry]


def for_network(values: Tensor, entries: list[dict[str, Any]]) -> Tensor:
    values = cut_open(values, entries)
    return to_forms(values, rotations) if (rotations := rotations_of(entries)) else values


def for_robot(values: Tensor, entries: list[dict[str, Any]]) -> Tensor:
    values = from_forms(values, rotations) if (rotations := rotations_of(entries)) else values
    return cut_open(values, entries, "low")


def cut_open(values: Tensor, joints: list[dict[str, Any]], edge: str = "start") -> Tensor:
    """Move each angle by whole turns into the range that begins at its `edge`."""
    if not (joints := joints_of(joints)):
        return values
    columns = list(values.unbind(-1))
    for angle in joints:
        turns = ((columns[angle["joint"]] - angle[edge]) / angle["turn"]).floor()
        columns[angle["joint"]] = columns[angle["joint"]] - turns * angle["turn"]
    return torch.stack(columns, dim=-1)


def unbroken(recording: Recording, angles: Angles) -> Recording:
    opened = {
        key: for_network(torch.from_numpy(recording.columns[key]), angles[key]).numpy() for key in angles
    }
    return replace(recording, columns=recording.columns | opened)


@ProcessorStepRegistry.register("adaflow_unwrap_angles")
@dataclass
class UnwrapAngles(ProcessorStep):
    angles: Angles = field(default_factory=dict)

    def __call__(self, transition: Any) -> Any:
        transition = transition.copy()
        observation = dict(transition.get(TransitionKey.OBSERVATION) or {})
        for key in self.angles.keys() & observation.keys():
            observation[key] = for_network(self._checked(key, observation[key]), self.angles[key])
            transition[TransitionKey.OBSERVATION] = observation
        if (actions := transition.get(TransitionKey.ACTION)) is not None:
            transition[TransitionKey.ACTION] = self._continued(actions, observation.get(OBS_STATE))
        return transition

    def _checked(self, key: str, value: Any) -> Tensor:
        value = torch.as_tensor(value)
        for rotation in rotations_of(self.angles[key]):
            if value.shape[-1:] != (rotation["width"],):
                raise ValueError(
                    f"'{key}' has shape {tuple(value.shape)}, and the policy takes ({rotation['width']},)."
                )
        return value

    def _continued(self, actions: Tensor, state: Tensor | None) -> Tensor:
        """A chunk that goes on from the state with no jump, even for a joint that turns right round."""
        actions = for_network(actions, self.angles[ACTION])
        for angle in joints_of(self.angles[ACTION]) if actions.ndim == 3 else []:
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
        actions = for_robot(transition[TransitionKey.ACTION], self.angles[ACTION])
        return {**transition, TransitionKey.ACTION: actions}
