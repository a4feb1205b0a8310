"""Keypoints that stay true when their object lies elsewhere in the picture than it was demonstrated.

A wrist camera sees each grasp's object on the same few pixels. A shift that the network is not told of would
teach it to distrust that place, and to go by the table's grain. So a view is shifted, and its keypoints are
shifted back: the trunk's cells move, and the answer must not.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .pretrained import PretrainedEncoder
from .trunk import STRIDE
from .variations import random_steps, shifted

_KNOWN_SHIFT = 0.02  # a standard deviation, as a share of the longer side
_NO_STEP = 128


class TrackingEncoder(PretrainedEncoder):
    """Its stored features end with the pixels down and right by which their view was taken aside."""

    unknown_shift = 0.003

    def framing(self) -> str:
        return f"{super().framing()} with steps"

    def _view(self, pictures: Tensor) -> Tensor:
        steps = random_steps(pictures, _KNOWN_SHIFT).clamp(-_NO_STEP, _NO_STEP - 1)
        levels = super()._view(shifted(pictures, steps))
        stored = (steps + _NO_STEP).to(levels)[:, None, None].expand(*levels.shape[:3], -1)
        return torch.cat([levels, stored], dim=3)

    def _find(self, levels: Tensor, task: Tensor | None) -> Tensor:
        found = super()._find(levels, task)
        if levels.shape[3] == self.trunk.channels:  # a live frame
            return found
        steps = levels[:, :1, 0, self.trunk.channels :].float() - _NO_STEP
        return found + F.pad(steps * (2 / STRIDE / max(levels.shape[1:3])), (0, found.shape[2] - 2))
