"""Where in a task the arm has to aim: wherever its demonstrations go to different places.

An arm that heads for a fixed place needs only its joints. One that heads for an object has to look, and the
more slowly it moves, the more exactly.
"""

from typing import NamedTuple

import numpy as np
from lerobot.utils.constants import OBS_STATE
from scipy.spatial import KDTree

from ..data.recording import Recording
from .progress import shares_done

_OTHER_EPISODES = 6
_STAGES = 20
_LEAST_SPEED_SHARE = 0.5  # of the median


class Aiming(NamedTuple):
    """A row for each frame. Joints are measured in halves of their ranges."""

    spread: np.ndarray  # (N, joints) between the episodes, a plan and a half later
    need: np.ndarray  # of care, in no unit


def find_aiming(recording: Recording, plan: int) -> Aiming:
    """A correction's frame takes the values of the demonstrated one that is most like it."""
    shown = recording.demonstrations()
    aiming = _of_demonstrations(shown, plan)
    if shown is recording:
        return aiming
    unit = np.ptp(shown.columns[OBS_STATE], axis=0).clip(min=1e-9)

    def motions(own: Recording) -> np.ndarray:
        now_and_soon = own.windows(np.arange(len(own.index)), [0, plan // 2])
        return (own.columns[OBS_STATE] / unit)[now_and_soon].reshape(len(own.index), -1)

    nearest = KDTree(motions(shown)).query(motions(recording))[1]
    return Aiming(aiming.spread[nearest], aiming.need[nearest])


def _of_demonstrations(recording: Recording, plan: int) -> Aiming:
    states, rows = recording.columns[OBS_STATE].astype(float), np.arange(len(recording.index))
    poses, done = 2 * states / np.ptp(states, axis=0).clip(min=1e-9), shares_done(recording)
    task = np.zeros_like(rows) if recording.task is None else recording.task
    # The stage counts as one more joint, so that the way out is not compared with the way home.
    gaps = _squared_gaps(np.c_[poses, 2 * done], recording.episode, task)[:, :-1]
    _, stage, sizes = np.unique(
        task * (_STAGES + 1) + np.round(_STAGES * done), return_inverse=True, return_counts=True
    )
    spread = np.sqrt(np.stack([np.bincount(stage, joint) / sizes for joint in gaps.T], axis=1) / 2)
    soon, later = recording.windows(rows, [plan // 2, 3 * plan // 2]).T
    spread, speed = spread[stage[later]], np.linalg.norm(poses[soon] - poses, axis=1)
    speed += _LEAST_SPEED_SHARE * np.median(speed) + 1e-9
    return Aiming(spread, np.square(np.linalg.norm(spread, axis=1)) / speed)


def _squared_gaps(points: np.ndarray, episode: np.ndarray, task: np.ndarray) -> np.ndarray:
    """From each point to the nearest on other episodes' paths, so that a difference in pace is none."""
    gaps = np.zeros_like(points)
    for own in (np.flatnonzero(task == number) for number in np.unique(task)):
        paths = np.split(own, np.flatnonzero(np.diff(episode[own])) + 1)
        trees, others = [KDTree(points[path]) for path in paths], min(_OTHER_EPISODES, len(paths) - 1)
        for number, path in enumerate(paths):
            for tree in (trees[number - back] for back in range(1, others + 1)):
                gaps[path] += np.square(points[path] - tree.data[tree.query(points[path])[1]]) / others
    return gaps
