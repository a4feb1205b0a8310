"""From a history of observations to the one vector that conditions the flow."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from lerobot.configs import FeatureType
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
        self.n_obs_steps = config.n_obs_steps
        self.use_image_history = config.use_image_history
        self.camera_keys = list(config.image_features)
        state_keys = [key for key in vectors if vectors[key].type is FeatureType.STATE]
        self.layout = state_keys + self.camera_keys + self.vector_keys[len(state_keys) :]
        separate = self.camera_keys if config.use_separate_rgb_encoder_per_camera else self.camera_keys[:1]
        self.cameras = nn.ModuleList(make_camera_encoder(config, key, download_weights) for key in separate)

        sizes = {key: math.prod(feature.shape) for key, feature in vectors.items()}
        self._widths = [sizes.get(key, 2 * config.spatial_softmax_num_keypoints) for key in self.layout]
        vector_dim = config.n_obs_steps * sum(sizes.values())
        self.whitener = Whitener(vector_dim) if config.whiten_observations and vectors else None
        self.output_dim = config.n_obs_steps * sum(self._widths) + (vector_dim if self.whitener else 0)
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

    def camera(self, key: str) -> Any:
        return self.cameras[self.camera_keys.index(key) % len(self.cameras)]

    def columns(self, key: str) -> Tensor:
        """Where an input lies in `cond`, apart from its whitened copy."""
        every = torch.arange(self.n_obs_steps * sum(self._widths)).view(self.n_obs_steps, -1)
        return every.split(self._widths, dim=1)[self.layout.index(key)].flatten()

    def keypoints(self, key: str, frames: Tensor) -> Tensor:
        """(B, steps, C, H, W) -> (B, steps, D), or one step where the others are unused or the same."""
        if not self.use_image_history or (frames.stride(1) == 0 and not self.training):
            frames = frames[:, -1:]
        camera = self.camera(key)
        features = camera(frames.flatten(0, 1).to(next(camera.parameters()).dtype))
        return features.float().unflatten(0, frames.shape[:2])

    def forward(self, history: dict[str, Tensor], keypoints: dict[str, Tensor] | None = None) -> Tensor:
        """{key: (B, n_obs_steps, ...)} -> (B, output_dim). Cameras in `keypoints` are not encoded again."""
        encoded = {key: history[key].flatten(2) for key in self.vector_keys}
        for key in self.camera_keys:
            found = keypoints[key] if keypoints and key in keypoints else self.keypoints(key, history[key])
            encoded[key] = found.expand(-1, self.n_obs_steps, -1)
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

    def resnets(self) -> list[Any]:
        return [camera.backbone for camera in self.cameras if camera.is_resnet]

    def stacked_vectors(self, history: dict[str, Tensor]) -> Tensor:
        return torch.cat([history[key].flatten(1) for key in self.vector_keys], dim=1)
