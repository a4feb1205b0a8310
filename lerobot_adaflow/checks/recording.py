"""Faults in a dataset's numbers, found before they cost a training run."""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

import numpy as np
from lerobot.utils.constants import ACTION, OBS_STATE

from .robot import joint_label

if TYPE_CHECKING:
    from ..data.recording import Recording

logger = logging.getLogger(__name__)

Names = dict[str, list[str] | None]

# A full turn in radians, in LeRobot's -100 to 100, in degrees and in a 12-bit encoder's steps.
_TURNS = (math.tau, 200.0, 360.0, 4096.0)
# A glitch lies this many usual ranges from the rest: those of the feature's widest joint, or its own.
_GLITCH_WIDEST, _GLITCH_OWN = 3, 20


def require_finite_recording(recording: Recording, names: Names) -> None:
    broken = {key: ~np.isfinite(values) for key, values in recording.columns.items()}
    if any(mask.any() for mask in broken.values()):
        places, episodes = _describe(recording, broken, names)
        raise ValueError(f"The dataset holds NaN or infinite values: {places}. {_leave_out(episodes)}")


def warn_of_glitches(recording: Recording, names: Names) -> None:
    glitches = {}
    for key, values in recording.columns.items():
        low, high = np.quantile(values, [0.01, 0.99], axis=0)
        usual = high - low
        limit = np.full_like(usual, _GLITCH_WIDEST * usual.max() or np.inf)
        if key in (ACTION, OBS_STATE):  # forces and speeds have real spikes, and so has a parked joint
            limit = np.where(usual > 0.01 * usual.max(), np.minimum(limit, _GLITCH_OWN * usual), limit)
        elif len(usual) == 1 or np.isin(values, (0, 1)).all(axis=0).any():  # a rare cue is no glitch
            limit = np.maximum(limit, 1)
        is_sudden = np.abs(recording.steps(key)) > limit
        is_sudden |= np.roll(is_sudden, -1, axis=0)
        glitches[key] = (np.maximum(low - values, values - high) > limit) & is_sudden
    if any(mask.any() for mask in glitches.values()):
        places, episodes = _describe(recording, glitches, names)
        logger.warning(
            f"The dataset has glitches, far from all its other values: {places}. They set the scale, and "
            f"make every command less precise. {_leave_out(episodes)}"
        )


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


def warn_of_wraps(recording: Recording, names: Names, angles: dict[str, list[dict]]) -> None:
    joints = {
        (names.get(key) or [str(i) for i in range(values.shape[1])])[number]
        for key, values in recording.columns.items()
        if key in (ACTION, OBS_STATE)
        for number in wrapping_joints(recording, key)
        if all(number not in angle.get("columns", [angle.get("joint")]) for angle in angles.get(key, []))
    }
    if joints:
        listed = ", ".join(f'"{name}"' for name in sorted(joints))
        logger.warning(
            f"{listed} jumps by a full turn between frames, as an angle that wraps does, and the policy "
            "would command the values in between. Train a new policy with "
            f"--policy.angle_joints='[{listed}]'."
        )


def _describe(recording: Recording, faults: dict[str, np.ndarray], names: Names) -> tuple[str, list[int]]:
    """The first fault in each feature, in words, and every episode that has one."""
    places, episodes = [], set()
    for key, mask in faults.items():
        episodes.update(recording.episode[mask.any(axis=1)].tolist())
        for row, number in np.argwhere(mask)[:1]:
            places.append(
                f"{joint_label(names.get(key), number)} of '{key}' is "
                f"{recording.columns[key][row, number]:g} in episode {recording.episode[row]}, frame "
                f"{recording.frame[row]}"
            )
    return "; ".join(places), sorted(episodes)


def _leave_out(episodes: list[int]) -> str:
    return f"Train without them: --dataset.exclude_episodes='[{','.join(map(str, episodes))}]'."
