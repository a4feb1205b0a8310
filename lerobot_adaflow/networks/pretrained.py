"""Keypoints that suit the task, on a frozen trunk's features."""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..flow.buffers import Float32Buffers
from .blocks import Resize, product_dtype, quick_products
from .keypoints import KeypointScale
from .statistics import RunningMoments
from .trunk import Trunk
from .variations import vary

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

TASK_DIM = 32
_HIDDEN = 64
_VALUES = 4  # what lies under a keypoint, beside where it is
_LEVELS_A_DEVIATION, _ZERO_LEVEL = 6, 64
# Faint directions of the features are lifted by at most this much against the usual one.
_MOST_GAIN = 5
_LUMA = (0.299, 0.587, 0.114)


class PretrainedEncoder(nn.Module):
    """(N, C, H, W) frames from 0 to 1, or their stored (N, h, w, channels) uint8 features -> (N, width)."""

    has_batch_norm = False
    is_resnet = False
    unknown_shift = 0.01  # as of a camera that was bumped

    def __init__(
        self, config: AdaFlowConfig, resize: Resize, crop: tuple[int, int], download_weights: bool
    ) -> None:
        super().__init__()
        self.resize, self.crop, self.keypoints = resize, tuple(crop), config.spatial_softmax_num_keypoints
        self.trunk = Trunk(config.vision_backbone, config.vision_architecture, download_weights)
        self.whitener = FeatureWhitener(self.trunk.channels)
        self.hidden = nn.Linear(self.trunk.channels, _HIDDEN)
        # For each keypoint and value, a weight on each hidden channel and on each term of a cell's place.
        self._sizes = [
            (self.keypoints + _VALUES) * _HIDDEN,
            self.keypoints * 5,
            _HIDDEN,
        ]
        self.questions = nn.Parameter(torch.zeros(sum(self._sizes)))
        nn.init.normal_(self.questions[: self._sizes[0]], std=_HIDDEN**-0.5)
        self.task_questions = nn.Parameter(torch.zeros(TASK_DIM, sum(self._sizes)))
        self.width = self.keypoints * (2 + _VALUES)
        self.scale = KeypointScale(self.width)

    def forward(self, frames: Tensor, task: Tensor | None = None) -> Tensor:
        """`task` is (N, TASK_DIM), for a policy that has several."""
        return self.keypoints_in(self.as_levels(frames), task)

    def keypoints_in(self, levels: Tensor, task: Tensor | None) -> Tensor:
        found = self._find(levels, task)
        with torch.autocast(found.device.type, enabled=False):
            return self.scale(found.flatten(1))

    def attention(self, frames: Tensor, task: Tensor | None = None) -> Tensor:
        """(N, keypoints, h, w) maps, each of which sums to one."""
        maps, _, grid = self._attend(self.as_levels(frames), task)
        return maps.unflatten(2, grid)

    @torch.no_grad()
    def stored_view(self, frames: Tensor) -> Tensor:
        """The features of a random variation of each frame. Frames may be uint8."""
        return self._view(self._pictures(frames))

    def fingerprint(self) -> int:
        """It differs between encoders that cannot share stored features."""
        made_by = f"{self.trunk.fingerprint()} {self.framing()}"
        return int.from_bytes(hashlib.sha256(made_by.encode()).digest()[:7])

    def framing(self) -> str:
        return f"{self.resize.shape} {self.crop}"

    def framed(self, frames: Tensor) -> Tensor:
        (height, width), whole = self.crop, self.resize.shape
        top, left = (whole[0] - height) // 2, (whole[1] - width) // 2
        return self.resize(frames)[..., top : top + height, left : left + width]

    def _pictures(self, frames: Tensor) -> Tensor:
        pictures = self.framed(frames)
        return _with_coarse_colour(pictures / 255 if pictures.dtype == torch.uint8 else pictures)

    def _view(self, pictures: Tensor) -> Tensor:
        pictures = vary(pictures, self.unknown_shift)
        with quick_products(pictures.device):  # their rounding is finer than a level
            return self._levels(pictures).round().to(torch.uint8)

    def _levels(self, pictures: Tensor) -> Tensor:
        """Each picture's features in units of their own size, which the light then hardly changes."""
        features = self.trunk(pictures).float()
        size = (features.square().mean(dim=(1, 2, 3), keepdim=True) + 1e-12).sqrt()
        return (features * (_LEVELS_A_DEVIATION / size) + _ZERO_LEVEL).clamp(0, 255)

    def as_levels(self, frames: Tensor) -> Tensor:
        if frames.dtype == torch.uint8:
            return frames
        return self.stored_view(frames) if self.training else self._levels(self._pictures(frames))

    def _find(self, levels: Tensor, task: Tensor | None) -> Tensor:
        """Each keypoint's (N, keypoints, 2 + values) place and values."""
        maps, cells, _ = self._attend(levels, task)
        with torch.autocast(maps.device.type, enabled=False):
            return maps @ cells.mT

    def _attend(self, levels: Tensor, task: Tensor | None) -> tuple[Tensor, Tensor, tuple[int, int]]:
        """(N, keypoints, cells) maps, each cell's (N, 2 + values, cells) place and values, and the grid."""
        grid, dtype = (levels.shape[1], levels.shape[2]), self.questions.dtype
        features, mean = levels.flatten(1, 2)[..., : self.trunk.channels], self.whitener.moments.mean
        if self.training:
            self.whitener.fit(features)

        # With one task, all pictures get the same questions, and each product is a single large one.
        questions: Tensor = self.questions
        if task is not None:
            questions = questions + task.to(dtype) @ self.task_questions / task.shape[1] ** 0.5
        of_hidden, of_place, shift = questions.split(self._sizes, dim=-1)
        # The whitening is folded into the layer, which is cheaper than applying it to every cell.
        weight = self.hidden.weight @ self.whitener.transform.to(dtype)
        # Levels lie far from zero, where bf16 is coarse. Less a whole number, they are small and still exact.
        centre = mean.round()
        bias = self.hidden.bias - weight @ (mean - centre).to(dtype) + shift
        with quick_products(features.device, self.training):
            narrow = product_dtype(features.device, dtype)
            centred = features.to(narrow, copy=True).sub_(centre.to(narrow))
            hidden = F.linear(centred, weight).add_(bias.to(narrow).unsqueeze(-2)).relu_()
            answers = (hidden @ of_hidden.unflatten(-1, (-1, _HIDDEN)).mT).mT
        logits, values = answers.float().contiguous().split([self.keypoints, _VALUES], dim=1)

        places = _places(grid, features.device)
        # A keypoint may prefer a part of the picture, and so ignore a look-alike elsewhere.
        with torch.autocast(features.device.type, enabled=False):
            logits = logits + of_place.float().unflatten(-1, (-1, len(places))) @ places
        cells = torch.cat([places[:2].expand(values.shape[0], -1, -1), values], dim=1)
        return logits.softmax(dim=2), cells, grid


class FeatureWhitener(Float32Buffers):
    """A small object moves the features in faint directions. Whitened, those are learned as soon as any."""

    transform: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.moments = RunningMoments(channels)
        self.register_buffer("transform", torch.eye(channels) / _LEVELS_A_DEVIATION)

    def fit(self, features: Tensor) -> None:
        if not self.moments.is_frozen:
            self.moments.update_from_some(features.float())
            self.transform.copy_(self.moments.whitening(1, _MOST_GAIN))


def _with_coarse_colour(pictures: Tensor) -> Tensor:
    """Video keeps one colour for each 2 x 2 pixels. With the same loss, a live frame looks as recorded."""
    luma = sum(share * pictures[:, channel : channel + 1] for channel, share in enumerate(_LUMA))
    colour = F.interpolate(F.avg_pool2d(pictures - luma, 2, ceil_mode=True), scale_factor=2.0)
    return luma + colour[..., : pictures.shape[2], : pictures.shape[3]]


def _places(grid: tuple[int, int], device: torch.device) -> Tensor:
    """(5, cells): each cell's row and column, from -1 to 1 along the longer side, and their products."""
    axes = ((2 * torch.arange(side, device=device) - (side - 1)) / max(grid) for side in grid)
    rows, columns = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
    return torch.stack([rows, columns, rows * rows, rows * columns, columns * columns])
