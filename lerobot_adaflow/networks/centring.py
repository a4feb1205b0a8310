"""Each keypoint that is found on a trunk's cells is then centred on a patch of colour.

Cells of 8 pixels place a small object to about half a pixel, and from a camera across the table that can be
a centimetre. The centre of its pixels is several times as exact.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .blocks import Resize
from .pretrained import TASK_DIM, PretrainedEncoder

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# A dot is 2 x 2 pixels, the finest colour that video keeps.
_DOTS_A_CELL = 4
_REACH, _SPREAD = 4, 3  # in dots: of the window around a keypoint, and of its weights
_ROUNDS = 2  # one stops short, as its weights favour where it began
_DARK = 10  # of 255; below it, colour is noise
_LEAST_CONTRAST = 0.03
# A dot counts if its colour stands out by about this many deviations, so that a patch's dots count alike.
_STANDING_OUT, _STEEPNESS = 2 / 3, 3


class CentringEncoder(PretrainedEncoder):
    """Its stored features end with the picture's dots."""

    def __init__(
        self, config: AdaFlowConfig, resize: Resize, crop: tuple[int, int], download_weights: bool
    ) -> None:
        super().__init__(config, resize, crop, download_weights)
        self.colours = nn.Parameter(0.3 * torch.randn(self.keypoints, 3))
        self.task_colours = nn.Parameter(torch.zeros(TASK_DIM, self.keypoints * 3))

    def framing(self) -> str:
        return f"{super().framing()} with dots"

    def _levels(self, pictures: Tensor) -> Tensor:
        features = super()._levels(pictures)
        rows, columns = (_DOTS_A_CELL * side for side in features.shape[1:3])
        spare = (0, 2 * columns - pictures.shape[3], 0, 2 * rows - pictures.shape[2])
        dots = 255 * F.avg_pool2d(F.pad(pictures.float(), spare, mode="replicate"), 2).clamp(0, 1)
        return torch.cat([features, dots.reshape(*features.shape[:3], -1)], dim=3)

    def _find(self, levels: Tensor, task: Tensor | None) -> Tensor:
        found = super()._find(levels, task)
        with torch.autocast(levels.device.type, enabled=False):
            wanted = self.colours.float()
            if task is not None:
                wanted = (
                    wanted + (task.float() @ self.task_colours.float()).unflatten(1, (-1, 3)) / TASK_DIM**0.5
                )
            size = [_DOTS_A_CELL * side for side in levels.shape[1:3]]
            dots = levels[..., self.trunk.channels :].float().reshape(-1, 3, *size)
            for _ in range(_ROUNDS):
                found = found + F.pad(
                    centring(dots, found[..., :2].detach(), wanted), (0, found.shape[2] - 2)
                )
            return found


def centring(dots: Tensor, places: Tensor, wanted: Tensor) -> Tensor:
    """The step from (N, keypoints, 2) places to the centre of the dots that stand out in the `wanted` colour.

    `dots` are (N, 3, H, W) from 0 to 255. Places run from -1 to 1 along the longer side."""
    span, side = torch.arange(-_REACH, _REACH + 1, device=dots.device).float(), max(dots.shape[2:])
    steps = torch.stack(torch.meshgrid(span, span, indexing="ij"), dim=2).flatten(0, 1)
    stretch = places.new_tensor([side / dots.shape[2], side / dots.shape[3]])
    grid = ((places.unsqueeze(2) + steps * (2 / side)) * stretch).flip(3)
    # As logarithms less their mean, colours do not change with the light.
    near = F.grid_sample(dots, grid, padding_mode="border", align_corners=False).add_(_DARK).log_()
    near = (near - near.mean(dim=3, keepdim=True)).transpose(1, 2)
    contrast = (near.square().mean(dim=(2, 3)) + _LEAST_CONTRAST**2).sqrt()
    likeness = ((wanted / contrast.unsqueeze(2)).unsqueeze(3) * near).sum(dim=2)
    logits = F.logsigmoid(_STEEPNESS * (likeness - _STANDING_OUT)) - steps.square().sum(dim=1) / (
        2 * _SPREAD**2
    )
    return logits.softmax(dim=2) @ steps * (2 / side)
