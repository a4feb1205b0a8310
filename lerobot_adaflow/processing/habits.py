"""Measuring the `Habits` of a robot. They are stored beside the statistics."""

import dataclasses
from typing import Any

import numpy as np
from lerobot.utils.constants import ACTION, OBS_STATE

from ..checks.robot import USUAL_ACTION_MARGIN
from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording
from ..supervision.finish import NOT_BEGUN
from ..supervision.grip import SETTLING_SECONDS, Grip
from ..supervision.habits import Habits
from ..supervision.paths import Places, is_at_home
from .statistics import HABITS, IDLE, Stats, is_idle, rounding, seen_range

_MOST_EPISODES = 200
# What this share of the episodes do is the rule, and the rest are slips.
_NEARLY_ALL = 0.9
_STRIDE_SHARE = 0.6  # of the fastest change
_CREEP_SHARE = 0.02  # of a brisk change; Push-T's slowest nudges are twice as fast
_LEAD_TICKS = 4  # spare, for a recording whose commands are copies of its readings
_CROSSING_SECONDS = 3  # for a joint's whole range, where its pace was not measured
# A joint is stopped by an object if it rests this share of its range short of its command.
_BLOCKED_SHARE = 0.1
_PATIENCE_FACTOR, _LEAST_PATIENCE_SECONDS = 1.5, 2
_RESTING_SECONDS, _LONGEST_LAG_SECONDS = 0.3, 0.5


def find_targets(config: AdaFlowConfig, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Which actions are positions for the same column of the state, and which are velocities."""
    is_named, acts_as_one = named_velocities(config), _acts_as_velocity(recording)
    if not _has_same_joints(config):
        return np.zeros_like(is_named), is_named | acts_as_one
    states, idle = recording.columns[OBS_STATE], is_idle(recording, OBS_STATE)
    actions, near = recording.columns[ACTION], _BLOCKED_SHARE * _borrowing(np.ptp(states, axis=0), idle)
    gaps = np.abs(actions - states)
    follows = np.quantile(gaps, 0.25, axis=0) < near  # even a joint that sags is often where it was sent
    if follows.mean() > 0.5:  # their gripper may squeeze nearly all the time, and follow only when it is open
        for from_end in (actions - actions.min(axis=0), actions.max(axis=0) - actions):
            follows |= np.nanmedian(np.where(from_end <= near, gaps, np.nan), axis=0) < near
    is_velocity = is_named | (acts_as_one & ~(idle & follows))  # a tremor is as like one as the other
    return follows & ~is_velocity, is_velocity


def measure_habits(config: AdaFlowConfig, recording: Recording) -> dict[str, np.ndarray]:
    actions, fps = recording.columns[ACTION].astype(float), recording.fps
    episodes = recording.rows_of_episodes()
    episodes = episodes[:: -(-len(episodes) // _MOST_EPISODES)]
    key = OBS_STATE if _has_same_joints(config) else ACTION
    states, idle = recording.columns[key].astype(float), is_idle(recording, key)
    both, (is_target, is_velocity) = np.r_[actions, states], find_targets(config, recording)
    unit = _borrowing(np.ptp(both, axis=0), idle)

    def usual_most(values: np.ndarray) -> np.ndarray:
        most = [np.abs(values[rows]).max(axis=0) for rows in episodes]
        return np.quantile(most, _NEARLY_ALL, axis=0, method="higher")

    # A joint that only some episodes put to work has its pace from those.
    steps = recording.steps(ACTION).astype(float)
    pace = np.maximum(usual_most(steps), np.quantile(np.abs(steps), 0.999, axis=0))
    pace = np.maximum(_borrowing(pace, idle), unit / max(map(len, episodes)))
    moving = np.abs(np.where(np.abs(actions) > rounding(unit), actions, np.inf))
    least_velocity = np.where(is_velocity, np.nan_to_num(moving.min(axis=0), posinf=0), 0)
    brisk = unit * np.quantile(np.abs(steps / unit) @ is_target / max(1, is_target.sum()), _NEARLY_ALL)
    starts = states[[rows[0] for rows in episodes]]
    start = np.median(starts, axis=0)
    habits = dataclasses.replace(
        _plain_habits(is_target, both.min(axis=0), both.max(axis=0), unit, _STRIDE_SHARE * pace),
        is_velocity=is_velocity,
        start=start,
        start_margin=np.abs(starts - start).max(axis=0),
        pace=np.where(is_target, pace, np.inf),
        lead=np.where(is_target, usual_most(actions - states) + _LEAD_TICKS * pace, np.inf),
        dead_band=np.where(is_target, _CREEP_SHARE * brisk, least_velocity / 2),
        lag=_lag(recording, (actions / unit)[:, is_target], (states / unit)[:, is_target]),
        ending=0.1 * float(np.median([len(rows) for rows in episodes])) + _RESTING_SECONDS * fps,
    )
    if is_target.all():
        demonstrations = [(states[rows], actions[rows]) for rows in episodes]
        for joint in range(len(unit)):
            _note_if_gripper(habits, joint, demonstrations, fps)
        longest = max(_longest_stall(own, unit) for own, _ in demonstrations)
        patience = max(_PATIENCE_FACTOR * longest, _LEAST_PATIENCE_SECONDS * fps)
        is_back = [is_at_home(own[-1], own[0], unit) for own, _ in demonstrations]
        habits = dataclasses.replace(
            habits, patience=patience, comes_home=bool(np.mean(is_back) >= _NEARLY_ALL)
        )
    return {name: np.array(values) for name, values in habits.as_lists().items()}


def habits_of(config: AdaFlowConfig, stats: Stats) -> Habits:
    """Those that were measured, or else what the ranges alone tell."""
    if HABITS in stats:
        return Habits.read({name: _array(value) for name, value in stats[HABITS].items()})
    width = config.network_action.shape[0]
    low, high, is_target = np.zeros(width), np.zeros(width), np.zeros(width, bool)
    has_ranges = all({"min", "max"} <= stats.get(key, {}).keys() for key in (OBS_STATE, ACTION))
    if has_ranges and _has_same_joints(config):
        state, action = (
            np.array(seen_range(stats[key], feature), float)
            for key, feature in ((OBS_STATE, config.robot_state_feature), (ACTION, config.action_feature))
        )
        low, high = np.minimum(state[0], action[0]), np.maximum(state[1], action[1])
        is_target = (np.abs(state - action).max(axis=0) <= (high - low).max() / 2) & ~named_velocities(config)
        is_target &= is_target.mean() > 0.5
    unit = _borrowing(high - low, _array(stats.get(ACTION, {}).get(IDLE, np.zeros(width))) > 0)
    return _plain_habits(is_target, low, high, unit, unit / (_CROSSING_SECONDS * (config.fps or 30)))


def _plain_habits(
    is_target: np.ndarray, low: np.ndarray, high: np.ndarray, unit: np.ndarray, stride: np.ndarray
) -> Habits:
    """With no limit on the pace, no gripper and endless patience."""
    slack = USUAL_ACTION_MARGIN * (high - low)
    known = {"is_target": is_target, "low": low - slack, "high": high + slack, "unit": unit, "stride": stride}
    return dataclasses.replace(Habits.unknown(len(unit)), start=(low + high) / 2, **known)  # type: ignore[arg-type]


def _has_same_joints(config: AdaFlowConfig) -> bool:
    """Then the state and the action can be compared column by column."""
    state, names = config.robot_state_feature, config.joint_names(OBS_STATE)
    return (
        state is not None
        and tuple(state.shape) == tuple(config.action_feature.shape)
        and not (config.rotation_columns(ACTION) or config.rotation_columns(OBS_STATE))
        and (not (names and config.action_names) or names == config.action_names)
    )


def named_velocities(config: AdaFlowConfig) -> np.ndarray:
    """LeRobot's mobile bases read their velocities back, so that only the names tell them from positions."""
    width, names = config.network_action.shape[0], config.action_names or []
    return np.array([name.endswith(".vel") for name in names] if len(names) == width else [False] * width)


def _acts_as_velocity(recording: Recording) -> np.ndarray:
    """Commands around zero that go with the state's change more closely than with the state."""
    actions = recording.columns[ACTION].astype(float)
    if OBS_STATE not in recording.columns:
        return np.zeros(actions.shape[1], bool)
    by_state, by_change = (
        np.square(actions - inputs @ np.linalg.lstsq(inputs, actions)[0]).sum(axis=0)
        for values in (recording.columns[OBS_STATE], np.roll(recording.steps(OBS_STATE), -1, axis=0))
        for inputs in [np.c_[values, np.ones(len(values))]]
    )
    takes_many_values = np.array([len(np.unique(column)) > 3 for column in actions.T])  # unlike a gripper
    is_around_zero = (actions.min(axis=0) < 0) & (actions.max(axis=0) > 0)
    return (by_change < by_state) & is_around_zero & takes_many_values


def _lag(recording: Recording, actions: np.ndarray, states: np.ndarray) -> int:
    """The ticks after which the state is most like a command."""
    rows = np.arange(len(actions))
    later = recording.windows(rows, list(range(round(_LONGEST_LAG_SECONDS * recording.fps) + 1)))
    return int(np.argmin([np.abs(states[own] - actions).sum() for own in later.T]))


def _borrowing(sizes: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """A joint that never worked has no scale of its own, and takes the smallest of the others'."""
    working = sizes[~idle & (sizes > 0)]
    return np.where(idle | (sizes == 0), np.maximum(sizes, working.min() if len(working) else 1e-6), sizes)


def hold_of(
    readings: np.ndarray, commands: np.ndarray, unit: float, fps: float
) -> tuple[float, float] | None:
    """Where a joint rests well below its command, if it ever does, and by how much."""
    window, least = max(2, round(2 * SETTLING_SECONDS * fps)), _BLOCKED_SHARE * unit
    if len(readings) < window:
        return None
    readings, commands = (
        np.lib.stride_tricks.sliding_window_view(own, window) for own in (readings, commands)
    )
    gaps = (commands - readings).min(axis=1)
    blocked = (gaps > least) & (np.ptp(readings, axis=1) < least / 4)
    return (float(np.median(readings[blocked])), float(np.median(gaps[blocked]))) if blocked.any() else None


def _note_if_gripper(
    habits: Habits, joint: int, demonstrations: list[tuple[np.ndarray, np.ndarray]], fps: float
) -> None:
    """A gripper is a joint that an object stops short of its command, in nearly every demonstration."""
    unit = habits.unit[joint]
    for sign in (1, -1):
        found = (
            hold_of(sign * own[:, joint], sign * sent[:, joint], unit, fps) for own, sent in demonstrations
        )
        holds = [hold for hold in found if hold is not None]
        if len(holds) >= _NEARLY_ALL * len(demonstrations):
            readings, gaps = np.array(holds).T
            habits.shutting[joint], habits.lead[joint] = sign, np.inf
            habits.widest[joint], habits.narrowest[joint] = np.quantile(
                readings, [1 - _NEARLY_ALL, _NEARLY_ALL]
            )
            habits.squeeze[joint] = np.median(readings + gaps) - habits.narrowest[joint]
            habits.squeeze[joint] = max(habits.squeeze[joint], _BLOCKED_SHARE * unit)
            counts = [_count_grasps(Grip(habits, joint, fps), *own) for own in demonstrations]
            habits.grasps[joint] = np.quantile(counts, 1 - _NEARLY_ALL, method="lower")
            return


def _count_grasps(grip: Grip, states: np.ndarray, actions: np.ndarray) -> int:
    commands = [states[0]]
    for state, action in zip(states, actions, strict=True):
        grip.look(state, commands)
        if grip.has_shut_on_nothing:
            break
        commands.append(action)
    return grip.grasps


def _longest_stall(states: np.ndarray, unit: np.ndarray) -> float:
    """A wait before it sets off is never taken for a failure, so that needs no patience."""
    is_waiting = is_at_home(states, states[0], unit) & (np.arange(len(states)) < NOT_BEGUN * len(states))
    states = states[is_waiting.argmin() :]
    places, longest = Places(states[0], unit), 0.0
    for state in states:
        places.visit(state, 1)
        longest = max(longest, places.stale_ticks)
    return longest


def _array(value: Any) -> np.ndarray:
    return np.array(value.tolist() if hasattr(value, "tolist") else value, float).ravel()
