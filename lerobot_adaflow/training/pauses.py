"""Where demonstrations stand still, and how much training should believe it.

At rest, most recorded frames stay at rest, so a policy that copies them never sets off. Here a pause
weighs less than the departure that ends it. Where the two look alike the departure wins; where something
visible tells them apart, nothing contradicts the pause and the policy keeps it.
"""

from dataclasses import dataclass

import numpy as np
import torch
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..checks.recording import runs_of
from ..data.recording import Recording
from ..processing.statistics import rounding
from .frame_table import FrameTable

# About a person's reaction time: whatever made them move was there this long before they did.
_REACTION_SECONDS = 0.2
_STILL_SHARE_OF_MEAN_SPEED = 0.15
_TREMOR_DEVIATIONS = 2.5
_CALMEST_SHARE, _RESTING_SHARE_OF_FRAMES = 0.1, 0.03
# The calmest frames are a rest if the working joints travel less than this share of what they usually do.
_RESTING_PACE = 0.2
# A random walk's travel has a correlation of 0.25 with the next window's, and a median of 0.67 deviations.
_WORKING_PERSISTENCE, _BURSTING_MEDIAN = 0.6, 0.3
_FULL_WEIGHT_PACE, _LEAST_WEIGHT = 0.5, 0.05
# A whole pause, however long, weighs this share of its departure.
_PAUSE_SHARE = 0.1
# The weight of a moving chunk's steps from where it runs into a pause that may be a hesitation.
_INTERRUPTED_WEIGHT = 0.05
# An input that jumps by this share of its range while the robot rests is a cue, such as a light.
_CUE_SHARE_OF_RANGE = 0.2
_LEAST_UNIT_IN_TREMORS = 60
_FAR = 1 << 20  # ticks


@dataclass(frozen=True)
class Pauses:
    """A row for each frame."""

    ticks_left: np.ndarray  # of its pause, itself included; 0 outside one
    ticks_to_skip: np.ndarray  # from a departure's frames, still at rest, to where the motion begins
    weight: np.ndarray
    interrupts: np.ndarray  # in a pause that ends before its episode does


class PauseTable:
    """A dataset's pauses, looked up by each sample's `index`."""

    def __init__(self, recording: Recording) -> None:
        pauses = pauses_in(recording)
        self.share = float((pauses.ticks_left > 0).mean())
        # Frames that training left out, and the spare last row, count as moving.
        table = np.tile([0.0, 0.0, 1.0, _FAR], (recording.index.max() + 2, 1))
        weight = pauses.weight / pauses.weight.mean()
        # How many steps of a chunk that starts here come before an interruption.
        ahead = np.append(np.flatnonzero(pauses.interrupts), 2 * len(weight) + _FAR)
        begins = np.arange(len(weight)) + pauses.ticks_to_skip
        clear = np.where(pauses.ticks_left > 0, _FAR, ahead[np.searchsorted(ahead, begins)] - begins)
        table[recording.index] = np.c_[pauses.ticks_left, pauses.ticks_to_skip, weight, clear]
        self._table = FrameTable(table)

    def apply(self, index: Tensor, actions: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The chunks to learn, each step's weight, each sample's, and whether it is in a pause.

        A pause teaches only to stay, since nothing in it tells when it will end. A departure teaches to set
        off at once. Motion teaches to stop only where the other demonstrations stop too.
        """
        left, skip, weight, clear = self._table.at(index, actions.device).split(1, dim=1)
        last = actions.shape[1] - 1
        order = torch.arange(last + 1, device=actions.device)
        steps = torch.where(left > 0, order.minimum(left - 1), order + skip.clamp(max=last)).long()
        taken = steps.clamp(max=last)
        step_weights = (valid.gather(1, taken) & (steps <= last)) * torch.where(
            order < clear, 1, _INTERRUPTED_WEIGHT
        )
        chunks = actions.gather(1, taken.unsqueeze(2).expand_as(actions))
        return chunks, step_weights, weight.squeeze(1), left.squeeze(1) > 0


def pauses_in(recording: Recording) -> Pauses:
    inputs = {key: values for key, values in recording.columns.items() if key != ACTION}
    scene = np.concatenate([recording.columns[ACTION][:, :0], *inputs.values()], axis=1)
    # A steady command can be a velocity, so what it drives must be still too.
    robot = np.concatenate([recording.columns[ACTION], inputs.get(OBS_STATE, scene)], axis=1)
    if recording.is_speed is not None and len(recording.is_speed) == recording.columns[ACTION].shape[1]:
        # A base reads back only its speed, which is steady while it drives. Its way so far is not.
        robot = np.c_[robot, recording.columns[ACTION][:, recording.is_speed].cumsum(axis=0)]
    return find_pauses(robot, scene, recording.episode, recording.fps)


def find_pauses(robot: np.ndarray, scene: np.ndarray, episode: np.ndarray, fps: float) -> Pauses:
    """`robot` is (N, D) commands and joints, `scene` is (N, E) inputs, and `episode` numbers each row."""
    window = max(2, round(_REACTION_SECONDS * fps))
    starts = np.flatnonzero(np.diff(episode)) + 1
    pace = np.split(_pace(np.split(robot.astype(np.float64), starts), window), starts)
    still = [_without_blips(own < _STILL_SHARE_OF_MEAN_SPEED, window) for own in pace]
    ticks_left, ticks_to_skip = np.zeros((2, len(robot)), np.int64)
    interrupts = np.zeros(len(robot), bool)
    # A frame weighs by the motion near it, so that a pause which was missed still cannot hold the robot.
    near = np.concatenate([_greatest_ahead(np.pad(own, (window, 0)), 3 * window)[:-window] for own in pace])
    weight = np.clip((near / _FULL_WEIGHT_PACE) ** 2, _LEAST_WEIGHT, 1).astype(np.float32)
    cue_size = _cue_size(scene, window)
    for offset, frames in zip([0, *starts], still, strict=True):
        onset, last = offset, offset + len(frames)
        for start, end in runs_of(frames) + offset:
            if end < last:
                # The speed looks half a window each way, so the robot rests that much longer than it shows.
                departure = _departure(robot[:last], scene[:last], cue_size, (start, end), window)
                if departure <= start:
                    continue
                start, onset = max(onset, start - window // 2), min(end + window // 2, last - 1)
                end = departure
                ticks_to_skip[end:onset] = np.arange(onset - end, 0, -1)
                interrupts[start:end] = start > offset
            if end > start:
                ticks_left[start:end] = np.arange(end - start, 0, -1)
                weight[start:end] = min(1, _PAUSE_SHARE * window / (end - start))
    return Pauses(ticks_left, ticks_to_skip, weight, interrupts)


def _pace(episodes: list[np.ndarray], window: int) -> np.ndarray:
    """Each frame's speed beyond tremor and drift, as a share of the mean. No column's unit matters."""
    travel = np.concatenate([_travel(joints, window) for joints in episodes])
    spread = np.concatenate([joints - joints.mean(axis=0) for joints in episodes]).std(axis=0)
    varies = spread > rounding(np.abs(np.concatenate(episodes)).max(axis=0))
    travel = travel[:, varies] / spread[varies]
    tremor = _tremor(travel, window)
    beyond = (np.abs(travel) - _TREMOR_DEVIATIONS * tremor).clip(min=0)
    speed = np.linalg.norm(beyond / _unit(tremor), axis=1)
    return speed / speed.mean() if speed.any() else np.ones_like(speed)


def _tremor(travel: np.ndarray, window: int) -> np.ndarray:
    """How far each joint travels when the hand means to keep still."""
    squares = travel**2
    soon, later = (travel * np.roll(travel, -ticks, axis=0) for ticks in (window, 2 * window))
    # A joint that is put to work keeps its direction for a while, or moves in bursts as a gripper does.
    keeps_on = soon.mean(axis=0) > _WORKING_PERSISTENCE * squares.mean(axis=0)
    bursts = np.median(squares, axis=0) < _BURSTING_MEDIAN**2 * squares.mean(axis=0)
    works = keeps_on | bursts | ~keeps_on.any()
    # A shake takes back half of its travel in the next window. Slow, steady motion takes back none. The calm
    # frames show it best, and which they are depends on the units, so the two are settled in turns.
    shake = least = np.sqrt((-2 * soon.mean(axis=0)).clip(min=0))
    for _ in range(3):
        unrest = _greatest_ahead(np.linalg.norm((travel / _unit(shake))[:, works], axis=1), 2 * window)
        calm = unrest <= 2 * np.quantile(unrest, _CALMEST_SHARE)
        shake = np.maximum(least, np.sqrt((-2 * soon[calm].mean(axis=0)).clip(min=0)))
    # A drifting hand is never much calmer than it usually is at rest. Slow, careful work would pass for drift
    # if more frames than the very calmest counted.
    calm = unrest <= 2 * np.quantile(unrest, _RESTING_SHARE_OF_FRAMES)
    calm_share = np.sqrt(squares[calm][:, keeps_on].mean(axis=0) / squares[:, keeps_on].mean(axis=0))
    if not keeps_on.any() or np.median(calm_share) > _RESTING_PACE:
        return shake
    # The working joints do come to rest. What any joint travels then is drift, unless it keeps its direction.
    drift = squares[calm].mean(axis=0) - later[calm].mean(axis=0).clip(min=0)
    return np.maximum(shake, np.sqrt(drift.clip(min=0)))


def _unit(tremor: np.ndarray) -> np.ndarray:
    """Each joint counts in its own spread, unless that would magnify its tremor."""
    return np.maximum(1, _LEAST_UNIT_IN_TREMORS * tremor)


def _greatest_ahead(values: np.ndarray, ticks: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, (0, ticks)), ticks + 1).max(axis=1)


def _travel(joints: np.ndarray, window: int) -> np.ndarray:
    """The mean of the next `window` frames less that of the last `window`, which averages tremor away."""
    padded = np.pad(joints - joints[0], ((window, window), (0, 0)), mode="edge").cumsum(axis=0)
    return (padded[2 * window :] - 2 * padded[window:-window] + padded[: -2 * window]) / window


def _without_blips(still: np.ndarray, window: int) -> np.ndarray:
    for start, end in runs_of(~still):
        if end - start < window < len(still) and (start == 0 or still[start - 1]):
            still[start:end] = True
    return still


def _cue_size(scene: np.ndarray, window: int) -> np.ndarray:
    """The least jump in each input that is a cue, and not the robot's own motion or noise."""
    usual = np.quantile(np.abs(np.diff(scene, axis=0, prepend=scene[:1])), 0.9, axis=0)
    return np.maximum(_CUE_SHARE_OF_RANGE * np.ptp(scene, axis=0), 4 * usual)


def _departure(
    robot: np.ndarray, scene: np.ndarray, cue_size: np.ndarray, pause: tuple[int, int], window: int
) -> int:
    """The first frame that teaches setting off: still at rest, but never before a cue."""
    start, end = pause
    departure = max(start, end - window // 2)
    ahead = slice(max(start, departure - 1), end + window)
    jumps = (np.abs(np.diff(scene[ahead], axis=0)) > cue_size).any(axis=1)
    # A cue comes before the motion. What jumps later, as an unused joint does when the arm starts, is none.
    wander = np.ptp(robot[start : departure + 1], axis=0)
    has_moved = (np.abs(robot[ahead] - robot[ahead][0]) > 2 * wander).any(axis=1)
    jumps &= ~np.logical_or.accumulate(has_moved)[:-1]
    return ahead.start + 1 + int(jumps.argmax()) if jumps.any() else departure
