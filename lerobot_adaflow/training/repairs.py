"""Faults of a recording that training can undo: glitched frames, and actions that only copy the state."""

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
from ..flow.solver import per_row

logger = logging.getLogger(__name__)

# About how long a hobby servo takes to get where it is sent.
_SERVO_LAG_SECONDS = 0.1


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
    """Makes a batch agree with a repaired recording, by each sample's `index`."""

    def __init__(self, recording: Recording, config: AdaFlowConfig) -> None:
        self._lead, self._keys = recording.action_lead, list(recording.columns)
        self._is_spoiled = torch.zeros(recording.index.max() + 2, dtype=torch.bool)
        glitches = np.flatnonzero(False if recording.is_glitch is None else recording.is_glitch)
        readers = recording.windows(
            glitches, list(range(1 - config.chunk_size - self._lead, config.n_obs_steps))
        )
        self._is_spoiled[torch.from_numpy(recording.index[readers.ravel()])] = True
        self._has_glitches = bool(len(glitches))

    def apply(self, batch: dict[str, Any]) -> tuple[dict[str, Any], Tensor | float]:
        """The batch, and each sample's weight. One that holds a glitch is blank, and weighs nothing."""
        batch, padding = dict(batch), f"{ACTION}_is_pad"
        if self._lead:
            steps = torch.arange(length := batch[ACTION].shape[1], device=batch[ACTION].device) + self._lead
            batch[ACTION] = batch[ACTION][:, steps.clamp(max=length - 1)]
            is_past = (steps >= length).expand(len(batch[ACTION]), -1)
            batch[padding] = is_past | batch[padding] if padding in batch else is_past
        if not self._has_glitches:
            return batch, 1.0
        self._is_spoiled = self._is_spoiled.to(batch["index"].device)
        is_spoiled = self._is_spoiled[batch["index"].flatten().clamp(max=len(self._is_spoiled) - 1)]
        batch |= {key: batch[key].masked_fill(per_row(is_spoiled, batch[key]), 0) for key in self._keys}
        return batch, (~is_spoiled).float()
