"""From a history of observations to the one vector that conditions the flow."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from lerobot.configs import FeatureType
from lerobot.utils.constants import OBS_STATE
from torch import Tensor, nn

from .ending import Ending
from .foresight import Foresight
from .pretrained import TASK_DIM, PretrainedEncoder
from .statistics import Whitener

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

TASK = "task"


class Sight(NamedTuple):
    keypoints: dict[str, Tensor]  # (B, steps, D) for each camera
    levels: dict[str, Any]  # a frozen trunk's (B, h, w, ...) of the last frame, or else None
    task: Tensor | None  # (B, TASK_DIM)


class ObservationEncoder(nn.Module):
    """Each frame as LeRobot's diffusion policy lays it out, then the whitened history and the task."""

    is_rotation: Tensor

    def __init__(
        self,
        config: AdaFlowConfig,
        make_camera: Callable[[str], nn.Module],
        has_foresight: bool,
        has_endings: bool,
    ) -> None:
        super().__init__()
        vectors = config.vector_features
        self.vector_keys = list(vectors)
        self.n_obs_steps = config.n_obs_steps
        self.use_image_history = config.sees_earlier_pictures
        self.camera_keys = list(config.image_features)
        state_keys = [key for key in vectors if vectors[key].type is FeatureType.STATE]
        self.layout = state_keys + self.camera_keys + self.vector_keys[len(state_keys) :]
        separate = self.camera_keys if config.use_separate_rgb_encoder_per_camera else self.camera_keys[:1]
        self.cameras = nn.ModuleList(map(make_camera, separate))

        sizes = {key: math.prod(feature.shape) for key, feature in vectors.items()}
        usual = 2 * config.spatial_softmax_num_keypoints
        seen = {key: getattr(self.camera(key), "width", usual) for key in self.camera_keys}
        self._widths = [(sizes | seen)[key] for key in self.layout]
        vector_dim = config.n_obs_steps * sum(sizes.values())
        self.whitener = Whitener(vector_dim) if config.whiten_observations and vectors else None
        self._vector_widths = list(sizes.values())
        turns = [column in config.rotation_columns(key) for key in sizes for column in range(sizes[key])]
        self.register_buffer("is_rotation", torch.tensor(turns, dtype=torch.bool), persistent=False)
        self.output_dim = config.n_obs_steps * sum(self._widths) + (vector_dim if self.whitener else 0)
        self.task_column = self.output_dim
        # Fine-tuning may fill this place. The weights must keep their order, or the optimiser cannot resume.
        self.register_module("task_embedding", None)
        self.task_embedding = (
            nn.Embedding(len(config.tasks or []), TASK_DIM) if config.is_multi_task else None
        )
        self.output_dim += TASK_DIM if self.task_embedding else 0
        # Room for each action that the robot is committed to, and a flag that it is there.
        self.max_delay = config.rtc_training_max_delay
        self.prefix_dim = self.max_delay * (config.network_action.shape[0] + 1)
        self.output_dim += self.prefix_dim
        joints = sizes.get(OBS_STATE, config.network_action.shape[0])
        self.foresight = Foresight(sum(seen.values()), TASK_DIM, joints) if has_foresight and seen else None
        judges = self.frozen().values() if has_endings else []
        self.endings = nn.ModuleList(Ending(camera.trunk.channels) for camera in judges)

    def fit(self, history: dict[str, Tensor], noise_std: float) -> None:
        if self.whitener:
            self.whitener.fit(self.stacked_vectors(history), noise_std)

    def camera(self, key: str) -> Any:
        return self.cameras[self.camera_keys.index(key) % len(self.cameras)]

    def columns(self, key: str) -> Tensor:
        """Where an input lies in `cond`, apart from its whitened copy."""
        every = torch.arange(self.n_obs_steps * sum(self._widths)).view(self.n_obs_steps, -1)
        return every.split(self._widths, dim=1)[self.layout.index(key)].flatten()

    def task(self, history: dict[str, Tensor]) -> Tensor | None:
        return self.task_embedding(history[TASK][:, -1]).float() if self.task_embedding else None

    def read_camera(self, key: str, frames: Tensor, task: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """(B, steps, C, H, W) -> (B, steps, D) keypoints, or one step where the others are unused or the
        same. A frozen trunk also gives its levels of the last frame."""
        if not self.use_image_history or (frames.stride(1) == 0 and not self.training):
            frames = frames[:, -1:]
        camera, size = self.camera(key), frames.shape[:2]
        if not isinstance(camera, PretrainedEncoder):
            found = camera(frames.flatten(0, 1).to(next(camera.parameters()).dtype))
            return found.float().unflatten(0, size), None
        tasks = None if task is None else task.unsqueeze(1).expand(-1, size[1], -1).flatten(0, 1)
        levels = camera.as_levels(frames.flatten(0, 1))
        return camera.keypoints_in(levels, tasks).float().unflatten(0, size), levels.unflatten(0, size)[:, -1]

    def look(self, history: dict[str, Tensor]) -> Sight:
        sight = Sight({}, {}, self.task(history))
        for key in self.camera_keys:
            sight.keypoints[key], sight.levels[key] = self.read_camera(key, history[key], sight.task)
        return sight

    def read_endings(self, sight: Sight, rows: Tensor | slice) -> Tensor:
        """Each frozen camera's reading of these rows, as (rows, cameras, 2)."""
        task = None if sight.task is None else sight.task[rows]
        judges = zip(self.endings, self.frozen().items(), strict=True)
        readings = [
            ending(sight.levels[key][rows], camera.whitener, task) for ending, (key, camera) in judges
        ]
        return torch.stack(readings, dim=1)

    def attention(self, key: str, history: dict[str, Tensor]) -> Tensor:
        """(B, keypoints, h, w) maps of where the camera's encoder looks in the latest frame."""
        camera, pictures = self.camera(key), history[key][:, -1]
        is_told = isinstance(camera, PretrainedEncoder)
        return camera.attention(pictures, self.task(history)) if is_told else camera.attention(pictures)

    def foresee(self, history: dict[str, Tensor], keypoints: dict[str, Tensor]) -> Tensor:
        assert self.foresight is not None
        latest = torch.cat([keypoints[key] for key in self.camera_keys], dim=2)[:, -1]
        return self.foresight(latest, self.task(history))

    def forward(self, history: dict[str, Tensor], keypoints: dict[str, Tensor] | None = None) -> Tensor:
        """{key: (B, n_obs_steps, ...)} -> (B, output_dim). With `keypoints`, no picture is encoded again."""
        encoded = {key: history[key].flatten(2) for key in self.vector_keys}
        task = self.task(history)
        for key, found in (keypoints or self.look(history).keypoints).items():
            encoded[key] = found.expand(-1, self.n_obs_steps, -1)
        cond = torch.cat([encoded[key] for key in self.layout], dim=2).flatten(1)
        if self.whitener:
            cond = torch.cat([cond, self.whitener(self.stacked_vectors(history))], dim=1)
        if task is not None:
            cond = torch.cat([cond, task], dim=1)
        return F.pad(cond, (0, self.prefix_dim)) if self.prefix_dim else cond

    def with_prefix(self, cond: Tensor, chunk: Tensor, delay: Tensor) -> Tensor:
        """`cond` that also shows the first (B,) `delay` steps of a (B, T, A) chunk."""
        shown = torch.arange(self.max_delay, device=cond.device) < delay.unsqueeze(1)
        prefix = F.pad(chunk[:, : self.max_delay], (0, 1), value=1) * shown.unsqueeze(2)
        return torch.cat([cond[:, : -self.prefix_dim], prefix.flatten(1)], dim=1)

    def frozen(self) -> dict[str, PretrainedEncoder]:
        """The cameras whose features can be stored."""
        cameras = {key: self.camera(key) for key in self.camera_keys}
        return {key: camera for key, camera in cameras.items() if isinstance(camera, PretrainedEncoder)}

    def resnets(self) -> list[Any]:
        trunks = dict.fromkeys(camera.trunk.stages for camera in self.frozen().values())
        return [*trunks, *(camera.backbone for camera in self.cameras if camera.is_resnet)]

    def stacked_vectors(self, history: dict[str, Tensor]) -> Tensor:
        """What the whitener reads: each input's frames, with its rotations relative to the latest.

        A rotation's numbers lie on a curved surface, and whitening would magnify any step off it.
        """
        parts = [history[key].flatten(2) for key in self.vector_keys]
        pairs = zip(parts, self.is_rotation.split(self._vector_widths), strict=True)
        return torch.cat([(frames - frames[:, -1:] * mask).flatten(1) for frames, mask in pairs], dim=1)
