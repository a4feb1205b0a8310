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

from ..data.recording import Recording

# About a person's reaction time: whatever made them move was there this long before they did.
_REACTION_SECONDS = 0.2
_STILL_SHARE_OF_MEAN_SPEED = 0.15
_TREMOR_DEVIATIONS = 2.5
_CALMEST_SHARE = 0.1
# A whole pause, however long, weighs this share of its departure.
_PAUSE_SHARE = 0.3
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
        self._table = torch.from_numpy(table).float()

    def apply(self, index: Tensor, actions: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The chunks to learn, each step's weight, and each sample's.

        A pause teaches only to stay, since nothing in it tells when it will end. A departure teaches to set
        off at once. Motion teaches to stop only where the other demonstrations stop too.
        """
        self._table = self._table.to(actions.device)
        rows = self._table[index.flatten().clamp(max=len(self._table) - 1)]
        left, skip, weight, clear = rows.split(1, dim=1)
        last = actions.shape[1] - 1
        order = torch.arange(last + 1, device=actions.device)
        steps = torch.where(left > 0, order.minimum(left - 1), order + skip.clamp(max=last)).long()
        taken = steps.clamp(max=last)
        step_weights = (valid.gather(1, taken) & (steps <= last)) * torch.where(
            order < clear, 1, _INTERRUPTED_WEIGHT
        )
        return actions.take_along_dim(taken.unsqueeze(2), dim=1), step_weights, weight.squeeze(1)


def pauses_in(recording: Recording) -> Pauses:
    inputs = {key: values for key, values in recording.columns.items() if key != ACTION}
    scene = np.concatenate([recording.columns[ACTION][:, :0], *inputs.values()], axis=1)
    # A steady command can be a velocity, so what it drives must be still too.
    robot = np.concatenate([recording.columns[ACTION], inputs.get(OBS_STATE, scene)], axis=1)
    return find_pauses(robot, scene, recording.episode, recording.fps)


def find_pauses(robot: np.ndarray, scene: np.ndarray, episode: np.ndarray, fps: float) -> Pauses:
    """`robot` is (N, D) commands and joints, `scene` is (N, E) inputs, and `episode` numbers each row."""
    window = max(2, round(_REACTION_SECONDS * fps))
    starts = np.flatnonzero(np.diff(episode)) + 1
    still = _still_frames(np.split(robot.astype(np.float64), starts), window)
    ticks_left, ticks_to_skip = np.zeros((2, len(robot)), np.int64)
    weight, interrupts = np.ones(len(robot), np.float32), np.zeros(len(robot), bool)
    cue_size = _cue_size(scene, window)
    for offset, frames in zip([0, *starts], still, strict=True):
        onset, last = offset, offset + len(frames)
        for start, end in _runs(frames) + offset:
            if end < last:
                # The speed looks half a window each way, so the robot rests that much longer than it shows.
                departure = _departure(scene[:last], cue_size, start, end, window)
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


def _still_frames(episodes: list[np.ndarray], window: int) -> list[np.ndarray]:
    travel = np.concatenate([_travel(joints, window) for joints in episodes])
    spread = np.concatenate([joints - joints.mean(axis=0) for joints in episodes]).std(axis=0)
    # Tremor takes back half of its travel in the next window. Slow, steady motion takes back none.
    taken_back = -2 * travel * np.roll(travel, -window, axis=0)
    tremor = least = np.sqrt(taken_back.mean(axis=0).clip(min=0))
    spread = np.where(spread > 1e-4 * spread.max(), spread, np.inf)
    # Each joint counts in its own spread, unless that would magnify its tremor. The calm frames show the
    # tremor, and which they are depends on the units, so the two are settled in turns.
    for _ in range(3):
        speed = np.linalg.norm(travel / np.maximum(spread, _LEAST_UNIT_IN_TREMORS * tremor), axis=1)
        unrest = np.maximum(speed, np.roll(speed, -window))
        calm = unrest <= 2 * np.quantile(unrest, _CALMEST_SHARE)
        tremor = np.maximum(least, np.sqrt(taken_back[calm].mean(axis=0).clip(min=0)))
    unit = np.maximum(spread, _LEAST_UNIT_IN_TREMORS * tremor)
    speed = np.linalg.norm((np.abs(travel) - _TREMOR_DEVIATIONS * tremor).clip(min=0) / unit, axis=1)
    still = speed < _STILL_SHARE_OF_MEAN_SPEED * speed.mean()
    return [
        _without_blips(own, window)
        for own in np.split(still, np.cumsum([len(e) for e in episodes[:-1]], dtype=int))
    ]


def _travel(joints: np.ndarray, window: int) -> np.ndarray:
    """The mean of the next `window` frames less that of the last `window`, which averages tremor away."""
    padded = np.pad(joints - joints[0], ((window, window), (0, 0)), mode="edge").cumsum(axis=0)
    return (padded[2 * window :] - 2 * padded[window:-window] + padded[: -2 * window]) / window


def _without_blips(still: np.ndarray, window: int) -> np.ndarray:
    for start, end in _runs(~still):
        if end - start < window < len(still) and (start == 0 or still[start - 1]):
            still[start:end] = True
    return still


def _cue_size(scene: np.ndarray, window: int) -> np.ndarray:
    """The least jump in each input that is a cue, and not the robot's own motion or noise."""
    usual = np.quantile(np.abs(np.diff(scene, axis=0, prepend=scene[:1])), 0.9, axis=0)
    return np.maximum(_CUE_SHARE_OF_RANGE * np.ptp(scene, axis=0), 4 * usual)


def _departure(scene: np.ndarray, cue_size: np.ndarray, start: int, end: int, window: int) -> int:
    """The first frame that teaches setting off: still at rest, but never before a cue."""
    departure = max(start, end - window // 2)
    jumps = (np.abs(np.diff(scene[max(start, departure - 1) : end + window], axis=0)) > cue_size).any(axis=1)
    return max(start, departure - 1) + 1 + int(jumps.argmax()) if jumps.any() else departure


def _runs(mask: np.ndarray) -> np.ndarray:
    """(R, 2) start and end of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
