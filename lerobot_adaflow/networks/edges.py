"""Each keypoint also tells which way the edges under it run, so that a hand can line up with its object.

Learned values can tell that too. But it is known how these turn with the picture, so a made-up correction
can turn them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from .blocks import Resize
from .pretrained import PretrainedEncoder
from .trunk import STRIDE

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# A bar looks the same twice in a full turn, and a box four times. Each order has a cosine and a sine.
_ORDERS = (2, 4)
_FAINT = 2e-3  # a squared change of brightness over two pixels; fainter edges count for less
_MID_LEVEL = 127.5
# One for all. In units of its own spread, an edge that hardly turns would be noise to learn by heart.
_UNIT = 0.5


class EdgeEncoder(PretrainedEncoder):
    """Its stored features end with each cell's edges, and its outputs with each keypoint's."""

    def __init__(
        self, config: AdaFlowConfig, resize: Resize, crop: tuple[int, int], download_weights: bool
    ) -> None:
        super().__init__(config, resize, crop, download_weights)
        self._parts = [self.width, self.keypoints * 2 * len(_ORDERS)]
        self.width = sum(self._parts)

    def forward(self, frames: Tensor, task: Tensor | None = None) -> Tensor:
        levels = self._as_levels(frames)
        maps, cells, _ = self._attend(levels, task)
        with torch.autocast(maps.device.type, enabled=False):
            stored = levels.flatten(1, 2)[..., self.trunk.channels :].float()
            # They do not choose where a keypoint lies, or it would leave its object's centre.
            directions = (maps.detach() @ stored / _MID_LEVEL - 1) / _UNIT
            return torch.cat([self.scale((maps @ cells.mT).flatten(1)), directions.flatten(1)], dim=1)

    def poses(self, outputs: Tensor) -> Tensor:
        """The (N, keypoints, 6) rows, columns and edges behind (N, width) outputs."""
        scaled, directions = outputs.split(self._parts, dim=1)
        found = (scaled * self.scale.unit + self.scale.running_mean).unflatten(1, (self.keypoints, -1))
        return torch.cat([found[..., :2], _UNIT * directions.unflatten(1, (self.keypoints, -1))], dim=2)

    def change(self, moves: Tensor) -> Tensor:
        """What (N, keypoints, 6) changes of those would add to the outputs."""
        found = F.pad(moves[..., :2], (0, self._parts[0] // self.keypoints - 2))
        return torch.cat([found.flatten(1) / self.scale.unit, moves[..., 2:].flatten(1) / _UNIT], dim=1)

    def framing(self) -> str:
        return f"{super().framing()} with edges"

    def _levels(self, pictures: Tensor) -> Tensor:
        return torch.cat([super()._levels(pictures), _MID_LEVEL * (1 + edges(pictures.float()))], dim=3)


def edges(pictures: Tensor) -> Tensor:
    """(N, C, H, W) -> (N, H / 8, W / 8, 4): the mean direction of the edges in and around each cell.

    This is the structure tensor of Di Zenzo (1986), and the same at twice the angle."""
    padded = F.pad(pictures, (1, 1, 1, 1), mode="replicate")
    across, down = (_slope(padded), _slope(padded.mT).mT)
    cosine, sine = (across * across - down * down).sum(dim=1), 2 * (across * down).sum(dim=1)
    strength = (cosine * cosine + sine * sine + 1e-12).sqrt()
    parts = [cosine, sine, (cosine * cosine - sine * sine) / strength, 2 * cosine * sine / strength, strength]
    cells = F.avg_pool2d(F.avg_pool2d(torch.stack(parts, dim=1), STRIDE, ceil_mode=True), 3, 1, 1)
    return (cells[:, :-1] / (cells[:, -1:] + _FAINT)).permute(0, 2, 3, 1)


def _slope(padded: Tensor) -> Tensor:
    """Scharr's weights, with which no direction is favoured."""
    steps = padded[..., 2:] - padded[..., :-2]
    return steps[..., 1:-1, :].lerp((steps[..., 2:, :] + steps[..., :-2, :]) / 2, 6 / 16)


def turned(directions: Tensor, angles: Tensor) -> Tensor:
    """(..., 4) edges, after the picture has turned by (...) radians."""
    cosine, sine = directions.unflatten(-1, (-1, 2)).unbind(dim=-1)
    phases = angles.unsqueeze(-1) * angles.new_tensor(_ORDERS)
    along, across = phases.cos(), phases.sin()
    return torch.stack([cosine * along - sine * across, cosine * across + sine * along], dim=-1).flatten(-2)
