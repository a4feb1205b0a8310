"""A loss that only looking can lower: from the pictures, with no joints, say where the robot will be."""

import numpy as np
import torch
import torch.nn.functional as F
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..data.recording import Recording
from ..networks.foresight import PLANS_AHEAD, WAYPOINTS
from ..processing.statistics import rounding

_QUADRATIC_BELOW = 0.05  # deviations
_KINDS = (1.0, 1.0)


class FutureTable:
    """The robot's later states, in standard deviations, looked up by each sample's `index`."""

    def __init__(self, recording: Recording, chunk_size: int) -> None:
        states = recording.columns.get(OBS_STATE, recording.columns[ACTION]).astype(np.float64)
        spread = states.std(axis=0)
        moves = spread > rounding(np.abs(states).max(axis=0))
        self._states = torch.from_numpy(
            (states - states.mean(axis=0)) / np.where(moves, spread, np.inf)
        ).float()
        self._recording, self._ahead = recording, np.round(np.array(PLANS_AHEAD) * chunk_size).astype(int)

    def loss(self, index: Tensor, guesses: Tensor) -> Tensor:
        """(B,), from (B, moments, joints) guesses. Moments that are past, and unknown frames, cost nothing."""
        known, episode = self._recording.index, self._recording.episode
        wanted = index.flatten().cpu().numpy()
        rows = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        first, end = (np.searchsorted(episode, episode[rows], side)[:, None] for side in ("left", "right"))
        waypoints = first + np.round(np.array(WAYPOINTS) * (end - 1 - first)).astype(int)
        moments = np.concatenate([waypoints, np.minimum(rows[:, None] + self._ahead, end - 1)], axis=1)
        counts = (moments >= rows[:, None]) & (known[rows] == wanted)[:, None]
        counts = counts * np.repeat(_KINDS, [len(WAYPOINTS), len(PLANS_AHEAD)]).astype(np.float32)
        targets = self._states[torch.from_numpy(moments)].to(guesses.device)
        errors = F.smooth_l1_loss(guesses, targets, reduction="none", beta=_QUADRATIC_BELOW).mean(dim=2)
        return (errors * torch.from_numpy(counts).to(errors.device)).mean(dim=1)
