"""From a history of observations to the one vector that conditions the flow."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from lerobot.configs import FeatureType
from lerobot.policies.diffusion.modeling_diffusion import DiffusionRgbEncoder
from torch import Tensor, nn

from .cameras import make_camera_encoder
from .statistics import Whitener

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

TASK = "task"
TASK_DIM = 32


class ObservationEncoder(nn.Module):
    """Each frame as LeRobot's diffusion policy lays it out, then the whitened history and the task."""

    def __init__(self, config: AdaFlowConfig, download_weights: bool) -> None:
        super().__init__()
        vectors = config.vector_features
        self.vector_keys = list(vectors)
        self.use_image_history = config.use_image_history
        self.camera_keys = list(config.image_features)
        state_keys = [key for key in vectors if vectors[key].type is FeatureType.STATE]
        self.layout = state_keys + self.camera_keys + self.vector_keys[len(state_keys) :]
        separate = self.camera_keys if config.use_separate_rgb_encoder_per_camera else self.camera_keys[:1]
        self.cameras = nn.ModuleList(make_camera_encoder(config, key, download_weights) for key in separate)

        vector_dim = config.n_obs_steps * sum(math.prod(feature.shape) for feature in vectors.values())
        camera_dim = config.n_obs_steps * len(self.camera_keys) * 2 * config.spatial_softmax_num_keypoints
        self.whitener = Whitener(vector_dim) if config.whiten_observations and vectors else None
        self.output_dim = vector_dim + camera_dim + (vector_dim if self.whitener else 0)
        self.task_column = self.output_dim
        self.task_embedding = (
            nn.Embedding(len(config.tasks or []), TASK_DIM) if config.is_multi_task else None
        )
        self.output_dim += TASK_DIM if self.task_embedding else 0
        # Room for each action that the robot is committed to, and a flag that it is there.
        self.max_delay = config.rtc_training_max_delay
        self.prefix_dim = self.max_delay * (config.action_feature.shape[0] + 1)
        self.output_dim += self.prefix_dim

    def fit(self, history: dict[str, Tensor], noise_std: float) -> None:
        if self.whitener:
            self.whitener.fit(self.stacked_vectors(history), noise_std)

    def forward(self, history: dict[str, Tensor]) -> Tensor:
        """{key: (B, n_obs_steps, ...)} -> (B, output_dim)."""
        encoded = {key: history[key].flatten(2) for key in self.vector_keys}
        for key, camera in zip(self.camera_keys, itertools.cycle(self.cameras), strict=False):
            frames = history[key] if self.use_image_history else history[key][:, -1:]
            features = (
                camera(frames.flatten(0, 1).to(next(camera.parameters()).dtype))
                .float()
                .unflatten(0, frames.shape[:2])
            )
            encoded[key] = features.expand(-1, history[key].shape[1], -1)
        cond = torch.cat([encoded[key] for key in self.layout], dim=2).flatten(1)
        if self.whitener:
            cond = torch.cat([cond, self.whitener(self.stacked_vectors(history))], dim=1)
        if self.task_embedding:
            cond = torch.cat([cond, self.task_embedding(history[TASK][:, -1]).float()], dim=1)
        return F.pad(cond, (0, self.prefix_dim)) if self.prefix_dim else cond

    def with_prefix(self, cond: Tensor, chunk: Tensor, delay: Tensor) -> Tensor:
        """`cond` that also shows the first (B,) `delay` steps of a (B, T, A) chunk."""
        shown = torch.arange(self.max_delay, device=cond.device) < delay.unsqueeze(1)
        prefix = F.pad(chunk[:, : self.max_delay], (0, 1), value=1) * shown.unsqueeze(2)
        return torch.cat([cond[:, : -self.prefix_dim], prefix.flatten(1)], dim=1)

    def resnet_parameters(self) -> Iterator[nn.Parameter]:
        for camera in self.cameras:
            if isinstance(camera, DiffusionRgbEncoder):
                yield from camera.backbone.parameters()

    def stacked_vectors(self, history: dict[str, Tensor]) -> Tensor:
        return torch.cat([history[key].flatten(1) for key in self.vector_keys], dim=1)
