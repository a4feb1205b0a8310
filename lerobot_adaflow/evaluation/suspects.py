"""Episodes that a person should look at, found by comparing each with the others of its task."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from lerobot.utils.constants import ACTION, OBS_STATE
from scipy.spatial.distance import cdist

from ..checks.robot import joint_label
from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording
from ..data.roles import Role
from ..processing.habits import find_targets, hold_of
from ..processing.statistics import is_idle

_LEAST_EPISODES = 8
_MOST = 0.7  # what this share of the episodes do is the task
_FROZEN_SHARE = 0.1  # of a joint's usual travel
_EMPTY_SHARE = 0.1  # of a gripper's range, past where any object stopped it
_PATH_POINTS = 24
_NEIGHBOURS_SHARE = 0.1
_FAR = 3  # times an episode's usual distance from its neighbours


@dataclass(frozen=True)
class Suspect:
    episode: int
    reason: str
    index: int  # of the frame that shows it best, in the whole dataset


Finding = tuple[int, str, int]  # a place among the episodes, the reason, and a frame of that episode


def find_suspects(config: AdaFlowConfig, recording: Recording) -> list[Suspect]:
    suspects: dict[int, Suspect] = {}
    assert recording.task is not None
    for task in np.unique(recording.task):
        is_own = (recording.task == task) & (recording.role == Role.DEMONSTRATION)
        if len(np.unique(recording.episode[is_own])) < _LEAST_EPISODES:
            continue
        own = recording.select(is_own)
        episodes = own.rows_of_episodes()
        for check in (_frozen_joints, _cut_short, _failed_grasps, _unlike_the_rest):
            for place, reason, frame in check(config, own, episodes):
                number, index = (
                    int(values[episodes[place][frame]]) for values in (own.dataset_episode, own.index)
                )
                suspects.setdefault(number, Suspect(number, reason, index))
    return [suspects[number] for number in sorted(suspects)]


def _frozen_joints(
    config: AdaFlowConfig, recording: Recording, episodes: list[np.ndarray]
) -> Iterator[Finding]:
    for key in sorted(recording.columns.keys() & {ACTION, OBS_STATE}):
        travel = np.array([np.ptp(recording.columns[key][rows], axis=0) for rows in episodes])
        usual = np.median(travel, axis=0)
        is_always_used = ~is_idle(recording, key) & (np.quantile(travel, 1 - _MOST, axis=0) > 0.8 * usual)
        for place, joint in np.argwhere(is_always_used & (travel < _FROZEN_SHARE * usual)).tolist():
            yield (
                place,
                f"{joint_label(config.joint_names(key), joint)} never moves",
                len(episodes[place]) // 2,
            )


def _cut_short(config: AdaFlowConfig, recording: Recording, episodes: list[np.ndarray]) -> Iterator[Finding]:
    poses, lengths = _poses(recording), np.array([len(rows) for rows in episodes])
    ends = poses[[rows[-1] for rows in episodes]]
    # Several may be cut at much the same place, so each is compared with most of the others.
    gaps = np.quantile(cdist(ends, ends), 1 - _MOST, axis=1)
    is_far = gaps > max(_FAR * np.median(gaps), 0.25)
    for place in np.flatnonzero(is_far & (lengths < np.quantile(lengths, 1 - _MOST))).tolist():
        yield place, "it stops early, and not where the others end", -1


def _failed_grasps(
    config: AdaFlowConfig, recording: Recording, episodes: list[np.ndarray]
) -> Iterator[Finding]:
    for joint in np.flatnonzero(find_targets(config, recording)[0]).tolist():
        states, actions = (recording.columns[key][:, joint] for key in (OBS_STATE, ACTION))
        unit = float(np.ptp(np.r_[states, actions]))
        for sign in (1, -1):
            holds = [
                hold_of(sign * states[rows], sign * actions[rows], unit, recording.fps) for rows in episodes
            ]
            if np.mean([hold is not None for hold in holds]) < _MOST:
                continue
            narrowest = max(hold[0] for hold in holds if hold is not None)
            for place in (place for place, hold in enumerate(holds) if hold is None):
                shut = sign * states[episodes[place]]
                frame = int((shut - np.minimum.accumulate(shut)).argmax())
                if shut[frame] > narrowest + _EMPTY_SHARE * unit:
                    yield place, f"{joint_label(config.action_names, joint)} closes on nothing", frame


def _unlike_the_rest(
    config: AdaFlowConfig, recording: Recording, episodes: list[np.ndarray]
) -> Iterator[Finding]:
    poses = _poses(recording)
    frames = np.array([_evenly_along(poses[rows]) for rows in episodes])
    paths = np.array([poses[rows[own]] for rows, own in zip(episodes, frames, strict=True)])
    distances = cdist(*[paths.reshape(len(paths), -1)] * 2)
    neighbours = distances.argsort(axis=1)[:, max(2, round(_NEIGHBOURS_SHARE * len(paths)))]
    gaps = distances[np.arange(len(paths)), neighbours]
    for place in np.flatnonzero(gaps > _FAR * np.median(gaps) + 1e-6).tolist():
        point = np.linalg.norm(paths[place] - paths[neighbours[place]], axis=1).argmax()
        yield place, "it moves unlike all the others", int(frames[place, point])


def _poses(recording: Recording) -> np.ndarray:
    """The joints that work, each in its range."""
    key = OBS_STATE if OBS_STATE in recording.columns else ACTION
    values, idle = recording.columns[key].astype(float), is_idle(recording, key)
    return values * (~idle | idle.all()) / np.ptp(values, axis=0).clip(min=1e-9)


def _evenly_along(poses: np.ndarray) -> np.ndarray:
    """Frames at equal distances along a path, so that neither its pace nor its pauses count."""
    way = np.r_[0, np.linalg.norm(np.diff(poses, axis=0), axis=1).cumsum()]
    return np.searchsorted(way, np.linspace(0, way[-1], _PATH_POINTS)).clip(max=len(poses) - 1)
