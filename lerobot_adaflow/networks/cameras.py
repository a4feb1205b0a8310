"""`vision_backbone` chooses a camera's encoder: ours on a frozen trunk, the compact one, or LeRobot's."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING
from urllib.error import URLError

from lerobot.configs import FeatureType, PolicyFeature
from lerobot.policies.diffusion.modeling_diffusion import DiffusionRgbEncoder, SpatialSoftmax
from torch import Tensor, nn

from ..settings.rules import encoder_kind, shrunk
from .blocks import Resize, run_tuned
from .centring import CentringEncoder
from .keypoints import KeypointEncoder
from .tracking import TrackingEncoder

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

_RESNET_STRIDE = 32


def make_camera_encoder(config: AdaFlowConfig, key: str, download_weights: bool) -> nn.Module:
    """A module from (N, C, H, W) frames of camera `key` to (N, 2 * keypoints), or to its own `width`."""
    own, kind, crop = (
        for_one_camera(config, key),
        encoder_kind(config.vision_backbone),
        cropped_shape(config, key),
    )
    channels = config.image_features[key].shape[0]
    if kind == "frozen" and channels == 3:  # the trunk knows photographs, and one channel may be depth
        # Corrections go with a wrist camera, which sees an object too large to need centring.
        encoder = TrackingEncoder if config.correction_size else CentringEncoder
        return encoder(config, Resize(resized_shape(config, key)), crop, download_weights)
    if kind != "resnet":
        return KeypointEncoder(own, (channels, *crop))
    if max(crop) <= _RESNET_STRIDE:
        raise ValueError(
            f"'{key}' is {crop[0]} x {crop[1]} after resize and crop, which is too small for a ResNet. Use "
            "larger frames, or leave out --policy.vision_backbone."
        )
    own.pretrained_backbone_weights = config.pretrained_backbone_weights if download_weights else None
    try:
        return ResNetEncoder(own)
    except URLError as error:
        raise ConnectionError(
            f"Could not download {config.pretrained_backbone_weights} ({error.reason}). Connect to the "
            "internet, or train the encoder from scratch with --policy.pretrained_backbone_weights=null."
        ) from error


def for_one_camera(config: AdaFlowConfig, key: str) -> AdaFlowConfig:
    """A copy with this camera alone and its own sizes, as LeRobot's encoder reads them."""
    own, (channels, *recorded) = copy(config), config.image_features[key].shape
    if channels not in (1, 3):
        raise ValueError(
            f"'{key}' has shape {(channels, *recorded)}, and a camera needs 1 or 3 channels first. If "
            """they are last, give it the names ["height", "width", "channels"] in meta/info.json."""
        )
    size, crop = resized_shape(config, key), cropped_shape(config, key)
    if not (0 < crop[0] <= size[0] and 0 < crop[1] <= size[1]):
        raise ValueError(f"crop_shape {crop} does not fit in '{key}', {size[0]} x {size[1]}.")
    own.input_features, own.crop_is_random = {key: PolicyFeature(FeatureType.VISUAL, (3, *size))}, True
    if list(size) != recorded:
        own.resize_shape = size
    if config.crop_ratio < 1:
        own.crop_shape = crop
    return own


def resized_shape(config: AdaFlowConfig, key: str) -> tuple[int, int]:
    """The height and width of camera `key` before any crop."""
    if config.resize_shape is not None:
        return config.resize_shape[0], config.resize_shape[1]
    return shrunk(config.image_features[key].shape, config.max_image_size)


def cropped_shape(config: AdaFlowConfig, key: str) -> tuple[int, int]:
    height, width = resized_shape(config, key)
    return config.crop_shape or (int(height * config.crop_ratio), int(width * config.crop_ratio))


class ResNetEncoder(DiffusionRgbEncoder):
    """LeRobot's encoder, which also takes grey and depth frames."""

    is_resnet = True

    def __init__(self, config: AdaFlowConfig) -> None:
        super().__init__(config)
        self.resize = Resize(config.resize_shape) if config.resize_shape else None

    def forward(self, frames: Tensor) -> Tensor:
        return self.relu(self.out(self.pool(self._features(frames)).flatten(1)))

    def attention(self, frames: Tensor) -> Tensor:
        return keypoint_maps(self.pool, self._features(frames))

    def _features(self, frames: Tensor) -> Tensor:
        frames = (self.resize(frames) if self.resize else frames).expand(-1, 3, -1, -1)
        if self.do_crop:
            frames = self.maybe_random_crop(frames) if self.training else self.center_crop(frames)
        return run_tuned(self.backbone, frames).to(frames.dtype)


def keypoint_maps(pool: SpatialSoftmax, features: Tensor) -> Tensor:
    logits = pool.nets(features)
    return logits.flatten(2).softmax(dim=2).view(logits.shape)
