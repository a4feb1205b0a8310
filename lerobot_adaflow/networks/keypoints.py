"""The compact encoder: keypoints from a few convolutions that train from scratch. docs/method.md says why."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..flow.buffers import Float32Buffers
from .blocks import Resize, convolution, run_tuned
from .statistics import RunningMoments

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

_STRIDE = 8
# Faint directions of colour are lifted by at most this much against the picture's contrast.
_MOST_COLOUR_GAIN = 20
# Training scales each channel by about this share, since a camera's white balance drifts.
_COLOUR_JITTER = 0.05
# A keypoint that moves by less than this share of half the frame's width is not magnified.
_LEAST_SPREAD = 0.02
_SPREAD_MOMENTUM = 0.02


class KeypointEncoder(nn.Module):
    """(N, C, H, W) frames in any units -> (N, 2 * keypoints)."""

    is_resnet = False

    def __init__(self, config: AdaFlowConfig, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.resize, self.crop_shape = Resize(config.resize_shape) if config.resize_shape else None, shape[1:]
        self.colours = ColourWhitener(shape[0])
        self.backbone, width = self.make_stages(config, shape[0])
        self.logits = nn.Conv2d(width, config.spatial_softmax_num_keypoints, 1)
        self.scale = KeypointScale(2 * config.spatial_softmax_num_keypoints)

    def make_stages(self, config: AdaFlowConfig, channels: int) -> tuple[nn.Module, int]:
        sizes = ((channels, 16, 4, 4, 0), (16, 32, 3, 2, 1), (32, 32, 3, 1, 1))
        return nn.Sequential(*(layer for own in sizes for layer in convolution(*own))), 32

    def forward(self, frames: Tensor) -> Tensor:
        maps, shift = self._attend(frames)
        with torch.autocast(maps.device.type, enabled=False):
            rows, columns = (
                torch.arange(side, device=maps.device) - (side - 1) / 2 for side in maps.shape[2:]
            )
            cells = torch.stack(torch.meshgrid(rows, columns, indexing="ij"), dim=2).flatten(0, 1)
            # With the crop's shift added back, a random crop moves the network's grid and not the answer.
            pixels = _STRIDE * maps.flatten(2) @ cells + shift.unsqueeze(1)
            return self.scale(pixels.flatten(1) * (2 / self.crop_shape[1]))

    def attention(self, frames: Tensor) -> Tensor:
        """(N, keypoints, h, w) maps over the crop, each of which sums to one."""
        return self._attend(frames)[0]

    def _attend(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        crops, shift = self._crop(self.resize(frames) if self.resize else frames)
        crops = self.colours(crops).to(self.logits.weight.dtype)
        features = run_tuned(self.backbone, crops.expand(-1, 3, -1, -1) if self.is_resnet else crops)
        logits = self.logits(features.to(self.logits.weight.dtype)).float()
        return logits.flatten(2).softmax(dim=2).view(logits.shape), shift

    def _crop(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The crops, and how many (N, 2) pixels each lies from the central one."""
        (height, width), device = self.crop_shape, frames.device
        spare = [frames.shape[2] - height, frames.shape[3] - width]
        top, left = spare[0] // 2, spare[1] // 2
        if not (self.training and any(spare)):
            return frames[..., top : top + height, left : left + width], torch.zeros(1, 2, device=device)
        corners = torch.stack([torch.randint(most + 1, (len(frames),), device="cpu") for most in spare], 1)
        crops = [
            f[:, y : y + height, x : x + width] for f, (y, x) in zip(frames, corners.numpy(), strict=True)
        ]
        return torch.stack(crops), (corners - corners.new_tensor([top, left])).to(device)


class ColourWhitener(Float32Buffers):
    """Most of a picture's variance is brightness. Whitened, a small coloured object stands out at once."""

    transform: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.moments = RunningMoments(channels)
        self.register_buffer("transform", torch.eye(channels))

    def forward(self, frames: Tensor) -> Tensor:
        pixels = frames.flatten(2).float()
        if self.training and not self.moments.is_frozen:
            self._fit(pixels.detach().mT)
        transform = self.transform.expand(pixels.shape[0], -1, -1)
        if self.training and frames.shape[1] == 3:
            transform = transform * (1 + _COLOUR_JITTER * torch.randn_like(transform[:, :1]))
        with torch.autocast(frames.device.type, enabled=False):
            whitened = torch.baddbmm(-self.transform @ self.moments.mean.unsqueeze(1), transform, pixels)
        return whitened.unflatten(2, frames.shape[2:]).contiguous(memory_format=torch.channels_last)

    def _fit(self, pixels: Tensor) -> None:
        self.moments.update_from_some(pixels)
        self.transform.copy_(self.moments.whitening(1e-4, _MOST_COLOUR_GAIN))


class KeypointScale(nn.BatchNorm1d):
    """Batch norm that trains on its running statistics: a small batch's own would shake every keypoint."""

    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__(dim, eps=_LEAST_SPREAD**2, momentum=_SPREAD_MOMENTUM, affine=False)

    @property
    def unit(self) -> Tensor:
        return (self.running_var + self.eps).sqrt()

    def forward(self, keypoints: Tensor) -> Tensor:
        if self.training:
            share = (1 / self.num_batches_tracked.add_(1)).clamp(min=self.momentum or 0)
            seen = keypoints.detach().to(self.running_mean.dtype)
            self.running_mean.lerp_(seen.mean(dim=0), share.to(seen.dtype))
            self.running_var.lerp_((seen - self.running_mean).square().mean(dim=0), share.to(seen.dtype))
        return (keypoints - self.running_mean) * (self.running_var + self.eps).rsqrt()
