"""Choosing a camera's encoder, and the two that `use_keypoint_encoder=false` gives."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING
from urllib.error import URLError

import torch
import torch.nn.functional as F
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.policies.diffusion.modeling_diffusion import DiffusionRgbEncoder, SpatialSoftmax
from torch import Tensor, nn
from torchvision import transforms

from ..settings.cameras import shrunk
from ..settings.rules import has_frozen_trunk
from .blocks import convolution, run_tuned
from .keypoints import KeypointEncoder
from .pretrained import PretrainedEncoder

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

_RESNET_STRIDE = 32


def resized_shape(config: AdaFlowConfig, key: str) -> tuple[int, int]:
    """The height and width of camera `key` before any crop."""
    if config.resize_shape is not None:
        return config.resize_shape[0], config.resize_shape[1]
    return shrunk(config.image_features[key].shape, config.max_image_size)


def cropped_shape(config: AdaFlowConfig, key: str) -> tuple[int, int]:
    height, width = resized_shape(config, key)
    return config.crop_shape or (int(height * config.crop_ratio), int(width * config.crop_ratio))


def make_camera_encoder(
    config: AdaFlowConfig, key: str, download_weights: bool, task_dim: int = 0
) -> nn.Module:
    """A module from (N, C, H, W) frames of camera `key` to (N, 2 * keypoints), or to its own `width`."""
    # LeRobot's encoder reads one camera's settings from a config, so it gets a copy narrowed to this one.
    settings = copy(config)
    channels, *size = config.image_features[key].shape
    if channels not in (1, 3):
        raise ValueError(
            f"'{key}' has shape {(channels, *size)}, and a camera needs 1 or 3 channels first. If they are "
            """last, give it the names ["height", "width", "channels"] in meta/info.json."""
        )
    height, width = resized_shape(config, key)
    settings.input_features = {key: PolicyFeature(FeatureType.VISUAL, (3, height, width))}
    if [height, width] != size:
        settings.resize_shape = (height, width)
    crop_height, crop_width = cropped_shape(config, key)
    if config.crop_ratio < 1:
        settings.crop_shape = (crop_height, crop_width)
    if not (0 < crop_height <= height and 0 < crop_width <= width):
        raise ValueError(f"crop_shape {settings.crop_shape} does not fit in '{key}', {height} x {width}.")

    shape = (channels, crop_height, crop_width)
    if not download_weights:
        settings.pretrained_backbone_weights = None
    if has_frozen_trunk(config):
        if channels == 3:
            # The trunk's cells are 8 pixels wide whatever the picture, so a larger one gets finer cells.
            zoom = max(1, (config.min_image_size or 0) / max(height, width))
            enlarge = Resize((round(zoom * crop_height), round(zoom * crop_width))) if zoom > 1 else None
            return PretrainedEncoder(settings, Resize((height, width)), shape[1:], enlarge, task_dim)
        settings.vision_backbone = "compact"  # the trunk knows photographs, and one channel may be depth
    if config.vision_backbone == "compact" and not config.use_keypoint_encoder:
        return CompactEncoder(settings, shape)
    if settings.vision_backbone != "compact" and max(crop_height, crop_width) <= _RESNET_STRIDE:
        raise ValueError(
            f"'{key}' is {crop_height} x {crop_width} after resize and crop, which is too small for a "
            "ResNet. Use larger frames, or --policy.vision_backbone=compact."
        )
    try:
        if config.use_keypoint_encoder:
            return KeypointEncoder(
                settings, shape, Resize((height, width)) if settings.resize_shape else None
            )
        return ResNetEncoder(settings)
    except URLError as error:
        raise ConnectionError(
            f"Could not download {config.pretrained_backbone_weights} ({error.reason}). Connect to the "
            "internet, or train the encoder from scratch with --policy.pretrained_backbone_weights=null."
        ) from error


class Resize(nn.Module):
    """What torchvision's does to a tensor, in a form that exports for frames of any size."""

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def forward(self, frames: Tensor) -> Tensor:
        if not torch.compiler.is_exporting() and frames.shape[-2:] == self.shape:
            return frames
        if frames.dtype == torch.uint8 and frames.device.type == "cpu":  # several times as fast
            return F.interpolate(frames, self.shape, mode="bilinear", antialias=True)
        return F.interpolate(frames.float(), self.shape, mode="bilinear", antialias=True).to(frames.dtype)


class ResNetEncoder(DiffusionRgbEncoder):
    """LeRobot's encoder, which also takes grey and depth frames."""

    is_resnet = True

    def __init__(self, config: AdaFlowConfig) -> None:
        super().__init__(config)
        self.resize = Resize(config.resize_shape) if config.resize_shape else None

    def forward(self, frames: Tensor) -> Tensor:
        return self.relu(self.out(self.pool(self._features(frames)).flatten(1)))

    def attention(self, frames: Tensor) -> Tensor:
        return _attention(self.pool, self._features(frames))

    def _features(self, frames: Tensor) -> Tensor:
        frames = (self.resize(frames) if self.resize else frames).expand(-1, 3, -1, -1)
        if self.do_crop:
            frames = self.maybe_random_crop(frames) if self.training else self.center_crop(frames)
        return run_tuned(self.backbone, frames).to(frames.dtype)


class CompactEncoder(nn.Module):
    """Four convolutions down to an eighth of the resolution, then the position of each keypoint."""

    is_resnet = False

    def __init__(self, config: AdaFlowConfig, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.resize = Resize(config.resize_shape) if config.resize_shape else nn.Identity()
        self.center_crop = transforms.CenterCrop(shape[1:]) if config.crop_shape else nn.Identity()
        self.random_crop = config.crop_shape if config.crop_is_random else None
        self.convolutions = nn.Sequential(
            *convolution(shape[0], 16, kernel=4, stride=4, padding=0),
            *convolution(16, 32, kernel=3, stride=2, padding=1),
            *convolution(32, 32, kernel=3, stride=1, padding=1),
            *convolution(32, 32, kernel=3, stride=1, padding=1),
        )
        grid = [(side // 4 + 1) // 2 for side in shape[1:]]
        self.keypoints = SpatialSoftmax((32, *grid), num_kp=config.spatial_softmax_num_keypoints)
        # Keypoints start out huddled at the centre; this gives their motion a scale that the backbone sees.
        self.norm = nn.BatchNorm1d(2 * config.spatial_softmax_num_keypoints)

    def forward(self, frames: Tensor) -> Tensor:
        self.norm.train(self.training and len(frames) > 1)  # an epoch can end on a lone frame
        return self.norm(self.keypoints(self._features(frames)).flatten(1))

    def attention(self, frames: Tensor) -> Tensor:
        return _attention(self.keypoints, self._features(frames))

    def _features(self, frames: Tensor) -> Tensor:
        frames = self.resize(frames)
        if self.training and self.random_crop:
            frames = _crop_each_at_random(frames, *self.random_crop)
        else:
            frames = self.center_crop(frames)
        return self.convolutions(frames.contiguous(memory_format=torch.channels_last))


def _attention(pool: SpatialSoftmax, features: Tensor) -> Tensor:
    logits = pool.nets(features)
    return logits.flatten(2).softmax(dim=2).view(logits.shape)


def _crop_each_at_random(frames: Tensor, height: int, width: int) -> Tensor:
    """torchvision takes one crop for a whole batch, and batch norm would subtract that shift again."""
    crops = frames.unfold(2, height, 1).unfold(3, width, 1)  # (N, C, tops, lefts, height, width)
    top, left = (torch.randint(choices, (len(frames),), device=frames.device) for choices in crops.shape[2:4])
    return crops[torch.arange(len(frames), device=frames.device), :, top, left]
