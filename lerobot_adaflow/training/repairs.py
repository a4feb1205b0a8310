"""Making batches agree with the recording as it is learned: its glitches, lead, gaps and corrections."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..checks.recording import Names, describe_faults, find_glitches
from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording
from ..data.roles import Role
from ..flow.solver import per_row
from .frame_table import FrameTable

logger = logging.getLogger(__name__)

# About how long a hobby servo takes to get where it is sent.
_SERVO_LAG_SECONDS = 0.1
# Together the corrections weigh this much of the demonstrations, so that a few count. After Sirius (Liu et
# al., 2023).
_CORRECTIONS_SHARE, _MOST_CORRECTION_WEIGHT = 0.5, 5


def repaired(recording: Recording, names: Names) -> Recording:
    """With the value before each glitch in its place, and with commands that lead the state."""
    columns, rows = dict(recording.columns), np.arange(len(recording.index))
    glitches = find_glitches(recording)
    for key, mask in glitches.items():
        clean = np.maximum.accumulate(np.where(mask, (~mask).argmax(axis=0), rows[:, None]), axis=0)
        columns[key] = np.take_along_axis(columns[key], clean, axis=0)
    is_glitch = np.any([mask.any(axis=1) for mask in glitches.values()], axis=0)
    if is_glitch.any():
        logger.warning(
            "Left out %d glitched frames, whose values are far from all others: %s.",
            is_glitch.sum(),
            describe_faults(recording, glitches, names)[0],
        )
    lead = 0
    if OBS_STATE in columns and np.array_equal(columns[ACTION], columns[OBS_STATE]):
        lead = max(1, round(_SERVO_LAG_SECONDS * recording.fps))
        columns[ACTION] = columns[ACTION][recording.windows(rows, [lead])[:, 0]]
        logger.warning(
            "Each action is a copy of its frame's state, and an arm that is sent where it already is falls "
            "behind. So the policy learns to command the state of %d frames later.",
            lead,
        )
    stored = recording.columns[ACTION]
    return replace(recording, columns=columns, stored_actions=stored, is_glitch=is_glitch, action_lead=lead)


class RepairTable:
    """Looked up by each sample's `index`."""

    def __init__(self, recording: Recording, config: AdaFlowConfig) -> None:
        self._lead, self._keys = recording.action_lead, list(recording.columns)
        is_correction, rows = recording.role == Role.CORRECTION, np.arange(len(recording.index))
        boost = _CORRECTIONS_SHARE * (~is_correction).sum() / max(1, is_correction.sum())
        weight = np.where(is_correction, np.clip(boost, 1, _MOST_CORRECTION_WEIGHT), 1)
        ticks_left = np.searchsorted(recording.episode, recording.episode, side="right") - rows
        glitches = np.flatnonzero(False if recording.is_glitch is None else recording.is_glitch)
        reach = list(range(1 - config.chunk_size - self._lead, config.n_obs_steps))
        spoiled = recording.index[recording.windows(glitches, reach).ravel()]

        # Frames of episodes that are not in use, and the spare last row, are taken as they are.
        size = max(recording.index.max(), recording.left_out.max(initial=0)) + 2
        table = np.tile([1, np.inf, 0], (size, 1))
        table[recording.index, :2] = np.c_[weight / weight.mean(), ticks_left]
        table[recording.left_out, 0], table[spoiled, 0], table[spoiled, 2] = 0, 0, 1
        self._table, self._has_glitches = FrameTable(table), bool(len(glitches))
        self._is_needed = bool(self._lead or len(glitches) or len(recording.left_out) or is_correction.any())

    def apply(self, batch: dict[str, Any]) -> tuple[dict[str, Any], Tensor | float]:
        """The batch, and each sample's weight. One that holds a glitch is blank."""
        if not self._is_needed:
            return batch, 1.0
        batch, padding, length = dict(batch), f"{ACTION}_is_pad", batch[ACTION].shape[1]
        weight, ticks_left, is_spoiled = self._table.at(batch["index"], batch[ACTION].device).T
        steps = torch.arange(length, device=weight.device) + self._lead
        batch[ACTION] = batch[ACTION][:, steps.clamp(max=length - 1)]
        is_past = (steps >= length) | (steps - self._lead >= ticks_left.unsqueeze(1))
        batch[padding] = is_past | batch[padding] if padding in batch else is_past
        if self._has_glitches:
            batch |= {
                key: batch[key].masked_fill(per_row(is_spoiled > 0, batch[key]), 0) for key in self._keys
            }
        return batch, weight
