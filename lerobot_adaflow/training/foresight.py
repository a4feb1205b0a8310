"""A loss that only looking can lower: from the pictures, with no joints, say where the robot will be."""

import numpy as np
import torch
import torch.nn.functional as F
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..data.recording import Recording
from ..networks.foresight import PLANS_AHEAD
from ..processing.statistics import rounding

_QUADRATIC_BELOW = 0.05  # deviations


class FutureTable:
    """The robot's later states, in standard deviations, looked up by each sample's `index`."""

    def __init__(self, recording: Recording, chunk_size: int) -> None:
        states = recording.columns.get(OBS_STATE, recording.columns[ACTION]).astype(np.float64)
        spread = states.std(axis=0)
        moves = spread > rounding(np.abs(states).max(axis=0))
        self._states = torch.from_numpy(
            (states - states.mean(axis=0)) / np.where(moves, spread, np.inf)
        ).float()
        self._recording, self._ahead = recording, [round(plans * chunk_size) for plans in PLANS_AHEAD]

    def loss(self, index: Tensor, guesses: Tensor) -> Tensor:
        """(B,), from (B, moments, joints) guesses. A frame that training left out costs nothing."""
        known, wanted = self._recording.index, index.flatten().cpu().numpy()
        rows = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        targets = self._states[torch.from_numpy(self._recording.windows(rows, self._ahead))]
        errors = F.smooth_l1_loss(guesses, targets.to(guesses), reduction="none", beta=_QUADRATIC_BELOW)
        return errors.mean(dim=(1, 2)) * torch.from_numpy(known[rows] == wanted).to(guesses)
