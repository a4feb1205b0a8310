"""The camera encoders that only old checkpoints have."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
import torchvision
from lerobot.policies.diffusion.modeling_diffusion import SpatialSoftmax
from torch import Tensor, nn
from torchvision import transforms

from ..networks.blocks import Resize, convolution
from ..networks.cameras import (
    cropped_shape,
    for_one_camera,
    keypoint_maps,
    make_camera_encoder,
    resized_shape,
)
from ..networks.keypoints import KeypointEncoder
from ..networks.pretrained import PretrainedEncoder
from ..settings.rules import encoder_kind

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig


def make_old_camera_encoder(config: AdaFlowConfig, key: str, download_weights: bool) -> nn.Module:
    kind, size, crop = (
        encoder_kind(config.vision_backbone),
        resized_shape(config, key),
        cropped_shape(config, key),
    )
    shape, zoom = (config.image_features[key].shape[0], *crop), (config.min_image_size or 0) / max(size)
    if kind == "frozen" and shape[0] == 3:
        if zoom <= 1:
            return PretrainedEncoder(config, Resize(size), crop, download_weights)
        encoder = _EnlargingEncoder(config, Resize(size), crop, download_weights)
        encoder.enlarge = Resize((round(zoom * crop[0]), round(zoom * crop[1])))
        return encoder
    if kind == "compact" and not config.use_keypoint_encoder:
        return _SpatialSoftmaxEncoder(for_one_camera(config, key), shape)
    if kind == "resnet" and config.use_keypoint_encoder:
        return _ResNetKeypointEncoder(for_one_camera(config, key), shape)
    return make_camera_encoder(config, key, download_weights)


class _EnlargingEncoder(PretrainedEncoder):
    """A small picture got finer cells."""

    enlarge: Resize

    def framed(self, frames: Tensor) -> Tensor:
        return self.enlarge(super().framed(frames))

    def framing(self) -> str:
        return f"{super().framing()} {self.enlarge.shape}"


class _ResNetKeypointEncoder(KeypointEncoder):
    """Keypoints on the first two stages of a torchvision ResNet, which train too."""

    is_resnet = True

    def make_stages(self, config: AdaFlowConfig, channels: int) -> tuple[nn.Module, int]:
        net = torchvision.models.get_model(config.vision_backbone)
        stages = nn.Sequential(net.conv1, net.bn1, net.relu, net.maxpool, net.layer1, net.layer2)
        return stages, net.layer3[0].conv1.in_channels


class _SpatialSoftmaxEncoder(nn.Module):
    """Four convolutions down to an eighth of the resolution, then the position of each keypoint."""

    is_resnet = False

    def __init__(self, config: AdaFlowConfig, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.resize = Resize(config.resize_shape) if config.resize_shape else nn.Identity()
        self.center_crop = transforms.CenterCrop(shape[1:]) if config.crop_shape else nn.Identity()
        self.random_crop = config.crop_shape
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
        return keypoint_maps(self.keypoints, self._features(frames))

    def _features(self, frames: Tensor) -> Tensor:
        frames = self.resize(frames)
        if self.training and self.random_crop:
            frames = _crop_each_at_random(frames, *self.random_crop)
        else:
            frames = self.center_crop(frames)
        return self.convolutions(frames.contiguous(memory_format=torch.channels_last))


def _crop_each_at_random(frames: Tensor, height: int, width: int) -> Tensor:
    """torchvision takes one crop for a whole batch, and batch norm would subtract that shift again."""
    crops = frames.unfold(2, height, 1).unfold(3, width, 1)  # (N, C, tops, lefts, height, width)
    top, left = (torch.randint(choices, (len(frames),), device=frames.device) for choices in crops.shape[2:4])
    return crops[torch.arange(len(frames), device=frames.device), :, top, left]
