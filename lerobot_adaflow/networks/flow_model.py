"""The networks put together: a field for the solver."""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor, nn

from ..flow.buffers import HostValues
from ..flow.steps import ForkRule, StepRule, VarianceRule
from ..settings.rules import encoder_kind
from . import mlp, unet
from .blocks import run_tuned
from .cameras import make_camera_encoder
from .encoder import TASK, TASK_DIM, ObservationEncoder, Sight
from .ending import looks_done
from .foresight import Progress
from .parallax import Parallax
from .statistics import AbsoluteFrame, MotionSize, RunningMoments, make_action_frame
from .variance_head import VarianceHead

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

logger = logging.getLogger(__name__)


class FlowModel(nn.Module):
    sees_forks = True
    damps_tremor = True
    knows_progress = True
    make_camera = staticmethod(make_camera_encoder)
    velocity_updates: Tensor
    variance_updates: Tensor  # since the velocity last trained without the head

    def __init__(self, config: AdaFlowConfig, download_weights: bool) -> None:
        super().__init__()
        self.config = config
        self.chunk_shape = (config.chunk_size, config.network_action.shape[0])
        chunk_dim = math.prod(self.chunk_shape)

        self.encoder = ObservationEncoder(
            config,
            lambda key: self.make_camera(config, key, download_weights),
            self.has_foresight(),
            self.knows_progress,
        )
        cond_dim = self.encoder.output_dim
        self.action_frame = self.make_action_frame()
        self.backbone = (
            unet.Backbone(config, cond_dim)
            if config.backbone == "unet"
            else self.mlp_class()(config, chunk_dim, cond_dim)
        )
        self.variance_head = VarianceHead(
            self.backbone.feature_dim, self.backbone.variance_head_dim, chunk_dim, self.sees_forks
        )
        self.motion_size = MotionSize() if self.sees_forks and not config.plans_offsets else None
        with torch.random.fork_rng(devices=[]):  # the velocity trains as it would without this head
            self.progress_head = Progress(self.encoder.task_column, TASK_DIM) if self.knows_progress else None
        self.parallax = _make_parallax(config, self.encoder) if config.correction_size else None
        self.host = HostValues()
        self._warned_of: set[str] = set()
        self._moments = [module for module in self.modules() if isinstance(module, RunningMoments)]
        self.register_buffer("velocity_updates", torch.zeros((), dtype=torch.long))
        self.register_buffer("variance_updates", torch.zeros((), dtype=torch.long))

        if config.compile_model:
            self.backbone.compile(mode="reduce-overhead")
        self.requires_grad_(config.training_stage != "variance")
        self.variance_head.requires_grad_(config.training_stage != "velocity")
        self.train()

    def mlp_class(self) -> type[mlp.Backbone]:
        return mlp.Backbone

    def has_foresight(self) -> bool:
        return encoder_kind(self.config.vision_backbone) == "frozen"

    def make_action_frame(self) -> AbsoluteFrame:
        return make_action_frame(self.config, self.config.use_relative_actions, self.damps_tremor)

    def eta(self) -> float | None:
        return self.config.eta

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.config.training_stage == "variance":
            # Frozen includes batch-norm statistics, dropout and random crops.
            self.encoder.eval()
            self.backbone.eval()
        return self

    @property
    def is_fitted(self) -> bool:
        return all(moments.is_frozen for moments in self._moments)

    def large_networks(self) -> list[nn.Module]:
        """The U-Net and the ResNets, which are worth a tuned engine."""
        return [*self.encoder.resnets(), *([self.backbone] if self.config.backbone == "unet" else [])]

    def freeze_statistics(self) -> None:
        for moments in self._moments:
            moments.freeze()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_of:
            self._warned_of.add(topic)
            logger.warning(message)

    @torch.compiler.disable
    def step_rule(self) -> StepRule:
        """What the config's solver comes to, for these weights."""
        config, most = self.config, self.config.max_steps
        if config.solver == "euler":
            return VarianceRule(0.0, most)
        if not self.host.read(self.variance_updates):
            self.warn_once(
                "head",
                f"The variance head is not trained for these weights, so AdaFlow takes {most} fixed Euler "
                "steps. Train it with --policy.path=<checkpoint> --policy.training_stage=variance.",
            )
            return VarianceRule(0.0, most)
        eta = self.eta()
        return ForkRule(config.fork_threshold, most) if eta is None else VarianceRule(eta, most)

    def blank_history(self, rows: int = 1) -> dict[str, Tensor]:
        """Observations of the right shapes, all zero."""
        features = self.config.vector_features | self.config.image_features
        size, like = (rows, self.config.n_obs_steps), self.velocity_updates
        history = {key: like.new_zeros(*size, *f.shape, dtype=torch.float32) for key, f in features.items()}
        return history | ({TASK: like.new_zeros(size)} if self.config.is_multi_task else {})

    def progress(self, history: dict[str, Tensor], cond: Tensor) -> Tensor:
        """The (B,) share of the task that is done. NaN if this policy has not learned it."""
        if self.progress_head is None:
            return cond.new_full((len(cond),), torch.nan)
        return self.progress_head(cond[:, : self.encoder.task_column], self.encoder.task(history))

    def looks_done(self, sight: Sight, row: int) -> Tensor:
        """Whether this robot's scene is as the demonstrations left it. True if no camera can tell."""
        if not self.encoder.endings:
            return self.velocity_updates.new_ones((), dtype=torch.bool)
        return looks_done(self.encoder.read_endings(sight, slice(row, row + 1)))[0]

    def field(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """One network evaluation: the (B, T, A) velocity and the (B,) sigma."""
        velocity, spreads = self.field_with_forks(x_t, t, cond)
        return velocity, spreads[:, 0]

    def field_with_forks(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """The velocity, and (B, 2) sigma and fork size, as a share of a typical chunk's motion."""
        velocity, features = run_tuned(self.backbone, x_t, t, cond)
        spreads = self.variance_head(features).exp()
        if self.motion_size is not None:
            spreads = torch.cat([spreads[:, :1], spreads[:, 1:] / self.motion_size()], dim=1)
        return velocity, spreads


def _make_parallax(config: AdaFlowConfig, encoder: ObservationEncoder) -> Parallax:
    cameras = encoder.frozen().values()
    if not (cameras and config.plans_offsets):
        raise ValueError(
            "correction_size needs a colour camera on a frozen trunk, and relative actions. Set it to 0."
        )
    seen, joints = sum(camera.width for camera in cameras), config.network_action.shape[0]
    return Parallax(len(cameras), config.spatial_softmax_num_keypoints, seen, joints)
