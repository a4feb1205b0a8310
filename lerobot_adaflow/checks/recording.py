"""Faults in a dataset's numbers, found before they cost a training run."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from lerobot.utils.constants import ACTION, OBS_STATE

from .robot import joint_label

if TYPE_CHECKING:
    from ..data.recording import Recording

Names = dict[str, list[str] | None]

# A full turn in radians, in LeRobot's -100 to 100, in degrees and in a 12-bit encoder's steps.
_TURNS = (math.tau, 200.0, 360.0, 4096.0)
# A glitch lies this many usual ranges from the rest: those of the feature's widest joint, or its own.
_GLITCH_WIDEST, _GLITCH_OWN = 3, 20
_GLITCH_SECONDS = 0.5


def require_finite_recording(recording: Recording, names: Names) -> None:
    broken = {key: ~np.isfinite(values) for key, values in recording.columns.items()}
    if any(mask.any() for mask in broken.values()):
        places, episodes = describe_faults(recording, broken, names)
        raise ValueError(f"The dataset holds NaN or infinite values: {places}. {_leave_out(episodes)}")


def runs_of(mask: np.ndarray) -> np.ndarray:
    """(R, 2) start and end of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def find_glitches(recording: Recording) -> dict[str, np.ndarray]:
    """For each feature, a mask of the values that leap far from all others and come back at once."""
    glitches = {}
    for key, values in recording.columns.items():
        low, high = np.quantile(values, [0.01, 0.99], axis=0)
        usual = high - low
        limit = np.full_like(usual, _GLITCH_WIDEST * usual.max() or np.inf)
        if key in (ACTION, OBS_STATE):  # forces and speeds have real spikes, and so has a parked joint
            limit = np.where(usual > 0.01 * usual.max(), np.minimum(limit, _GLITCH_OWN * usual), limit)
        elif len(usual) == 1 or np.isin(values, (0, 1)).all(axis=0).any():  # a rare cue is no glitch
            limit = np.maximum(limit, 1)
        is_far = np.maximum(low - values, values - high) > limit
        is_sudden = np.abs(recording.steps(key)) > limit
        glitches[key] = np.zeros_like(is_far)
        for column in np.flatnonzero(is_far.any(axis=0)):
            runs = runs_of(is_far[:, column])
            # What most episodes have is part of the task, as a knock on a force sensor is.
            if len(set(recording.episode[runs[:, 0]])) <= max(1, len(set(recording.episode)) / 2):
                for start, end in runs:
                    is_brief = end - start <= max(1, _GLITCH_SECONDS * recording.fps)
                    glitches[key][start:end, column] = is_brief and is_sudden[start : end + 1, column].any()
    return glitches


def wrapping_joints(recording: Recording, key: str) -> dict[int, float]:
    """The joints that jump by a full turn from one frame to the next, and the size of that turn."""
    found = {}
    for number, steps in enumerate(np.abs(recording.steps(key)).T):
        values = recording.columns[key][:, number]
        for turn in _TURNS:
            is_switch = len(np.unique(values)) <= 2
            if 0.85 * turn < steps.max() <= np.ptp(values) <= 1.01 * turn and not is_switch:
                jumps = steps > turn / 2
                # A gripper that snaps between its stops rests there, where an angle passes through.
                is_at_stops = np.isin(values, (values.min(), values.max())).mean() > 0.5
                if steps[jumps].min() > 0.75 * turn and not is_at_stops:
                    found[number] = turn
    return found


def require_no_wraps(recording: Recording, names: Names, angles: dict[str, list[dict]]) -> None:
    """But for those in `angles`. A new policy has them all there."""
    joints = {
        joint_label(names.get(key), number)
        for key in recording.columns.keys() & {ACTION, OBS_STATE}
        for number in wrapping_joints(recording, key)
        if all(number not in angle.get("columns", [angle.get("joint")]) for angle in angles.get(key, []))
    }
    if joints:
        raise ValueError(
            f"In this dataset {', '.join(sorted(joints))} jumps by a full turn between frames, and the "
            "checkpoint does not take it for an angle. Train a new policy, with --policy.type=adaflow."
        )


def describe_faults(
    recording: Recording, faults: dict[str, np.ndarray], names: Names
) -> tuple[str, list[int]]:
    """The first fault in each feature, in words, and every episode that has one."""
    places, episodes = [], set()
    for key, mask in faults.items():
        episodes.update(recording.dataset_episode[mask.any(axis=1)].tolist())
        for row, number in np.argwhere(mask)[:1]:
            places.append(
                f"{joint_label(names.get(key), number)} of '{key}' is "
                f"{recording.columns[key][row, number]:g} in episode {recording.dataset_episode[row]}, frame "
                f"{recording.frame[row]}"
            )
    return "; ".join(places), sorted(episodes)


def _leave_out(episodes: list[int]) -> str:
    return f"Train without them: --dataset.exclude_episodes='[{','.join(map(str, episodes))}]'."
