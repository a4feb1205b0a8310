"""The networks put together: a field for the solver, and its training losses."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..flow import interpolate, variance_loss, velocity_loss
from ..flow.budget import StepBudget
from ..training.augmentation import add_noise, shift_scene, shift_state
from . import mlp, unet
from .encoder import TASK, ObservationEncoder
from .statistics import AbsoluteFrame, RelativeFrame
from .variance_head import VarianceHead

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# Training batches between two adjustments of eta. Each costs about a third of a batch.
_BUDGET_INTERVAL = 10
_LATEST_CHUNK_TIME = 0.95


class Losses(NamedTuple):
    """(B,) each."""

    velocity: Tensor
    variance: Tensor
    sigma: Tensor


class FlowModel(nn.Module):
    velocity_updates: Tensor
    variance_updates: Tensor  # since the velocity last trained without the head

    def __init__(self, config: AdaFlowConfig, download_weights: bool) -> None:
        super().__init__()
        self.config = config
        self.chunk_shape = (config.chunk_size, config.action_feature.shape[0])
        chunk_dim = math.prod(self.chunk_shape)

        self.encoder = ObservationEncoder(config, download_weights)
        cond_dim = self.encoder.output_dim
        self.action_frame = (
            RelativeFrame(config.relative_joints) if config.use_relative_actions else AbsoluteFrame()
        )
        self.backbone = (
            unet.Backbone(config, cond_dim)
            if config.backbone == "unet"
            else mlp.Backbone(chunk_dim, cond_dim, config.mlp_dim, config.mlp_blocks, config.dropout)
        )
        self.variance_head = VarianceHead(
            self.backbone.feature_dim, self.backbone.variance_head_dim, chunk_dim
        )
        self.budget = StepBudget()
        self.register_buffer("velocity_updates", torch.zeros((), dtype=torch.long))
        self.register_buffer("variance_updates", torch.zeros((), dtype=torch.long))

        self.requires_grad_(config.training_stage != "variance")
        self.variance_head.requires_grad_(config.training_stage != "velocity")
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.config.training_stage == "variance":
            # Frozen includes batch-norm statistics, dropout and random crops.
            self.encoder.eval()
            self.backbone.eval()
        return self

    def blank_history(self, rows: int = 1) -> dict[str, Tensor]:
        """Observations of the right shapes, all zero."""
        features = self.config.vector_features | self.config.image_features
        size, like = (rows, self.config.n_obs_steps), self.velocity_updates
        history = {key: like.new_zeros(*size, *f.shape, dtype=torch.float32) for key, f in features.items()}
        return history | ({TASK: like.new_zeros(size)} if self.config.is_multi_task else {})

    def field(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """One network evaluation: the (B, T, A) velocity and the (B,) sigma."""
        velocity, features = self.backbone(x_t, t, cond)
        return velocity, self.variance_head(features).exp()

    def forward(self, history: dict[str, Tensor], actions: Tensor, valid: Tensor) -> Losses:
        config = self.config
        if config.training_stage == "variance" and not self.velocity_updates:
            raise ValueError(
                "training_stage=variance trains the head of a trained policy. Pass --policy.path=<a "
                "checkpoint of the velocity stage>, or use training_stage=joint."
            )
        if self.training and config.training_stage != "variance":
            self.encoder.fit(history, config.observation_noise)
            self.action_frame.fit(actions, valid, history)
            history, actions = self._augmented(history, actions)
        cond, chunk = self.encoder(history), self.action_frame.to_flow(actions, history)
        if config.rtc_training_max_delay:
            delay = torch.randint(config.rtc_training_max_delay + 1, (len(cond),), device=cond.device)
            cond = self.encoder.with_prefix(cond, chunk, delay)
        if self.training:
            self._record_update(cond.detach())

        # Each observation is encoded once, however many points on its flow are drawn.
        chunk, cond, valid = (torch.cat([rows] * config.noise_draws) for rows in (chunk, cond, valid))
        # The share of draws at exactly t = 0 trains the one evaluation that most chunks get.
        t = torch.rand(len(chunk), device=chunk.device) - config.one_step_share
        t = t.clamp(min=0) / (1 - config.one_step_share)
        error_scale = torch.ones_like(t)
        if self.backbone.predicts_chunk:  # its velocity's error is the chunk's over 1 - t, which has no bound
            t = t * _LATEST_CHUNK_TIME
            error_scale = 1 - t
        x_t, target = interpolate(torch.randn_like(chunk), chunk, t)

        velocity, features = self.backbone(x_t, t, cond)
        log_sigma = self.variance_head(features)
        residual = target - velocity.float()
        step_weights = config.last_step_weight ** torch.linspace(0, 1, config.chunk_size, device=t.device)
        per_draw = (
            velocity_loss(residual * error_scale.view(-1, 1, 1), valid * step_weights, config.huber_delta),
            variance_loss(residual, log_sigma, valid),
            log_sigma.exp(),
        )
        return Losses(*(values.view(config.noise_draws, -1).mean(dim=0) for values in per_draw))

    def _augmented(self, history: dict[str, Tensor], actions: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        config, frame = self.config, self.action_frame
        vectors = {key: history[key] for key in self.encoder.vector_keys}
        shifted = shift_scene(vectors, config.scene_shift)
        actions = frame.to_actions(frame.to_flow(actions, vectors), shifted)  # they move with the scene
        noisy = add_noise(shift_state(shifted, config.state_shift), config.observation_noise)
        return history | noisy, actions

    def _record_update(self, cond: Tensor) -> None:
        config = self.config
        self.velocity_updates += config.training_stage != "variance"
        if config.training_stage == "velocity":
            self.variance_updates.zero_()
            return
        updates = int(self.variance_updates)
        self.variance_updates += 1
        if updates % _BUDGET_INTERVAL == 0 or self.budget.target_nfe != config.target_nfe:
            # Its own generator leaves the velocity's random draws as they would be without the head.
            generator = torch.Generator().manual_seed(updates)
            noise = torch.randn(len(cond), *self.chunk_shape, generator=generator).to(cond.device)
            was_training = self.backbone.training
            self.backbone.eval()
            # Autocast would cache weights cast without a gradient and reuse them in the training pass.
            with torch.autocast(cond.device.type, enabled=False):
                self.budget.update(self.field, noise, cond, config.target_nfe, config.num_inference_steps)
            self.backbone.train(was_training)
