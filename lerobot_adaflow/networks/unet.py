"""The paper's backbone: LeRobot's conditional 1D U-Net, with its weight layout unchanged."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from lerobot.policies.diffusion.modeling_diffusion import DiffusionConditionalUnet1d
from lerobot.utils.constants import ACTION
from torch import Tensor, nn

from .blocks import run_block

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# The time embedding is built for diffusion steps, which run from about 100 (noise) down to 0 (data).
_DIFFUSION_STEPS = 100


class Backbone(DiffusionConditionalUnet1d):
    variance_head_dim = 512
    predicts_chunk = False

    def __init__(self, config: AdaFlowConfig, cond_dim: int) -> None:
        wide = copy(config)  # LeRobot's U-Net reads its width from a config
        wide.output_features = {ACTION: config.network_action}
        super().__init__(wide, cond_dim)
        self.config = config
        self.feature_dim = config.down_dims[-1]
        self.total_stride = 2 ** (len(config.down_dims) - 1)

    def cond_layers(self) -> list[tuple[nn.Linear, int]]:
        """Each layer that reads `cond`, and the column at which it starts."""
        blocks = [module for module in self.modules() if hasattr(module, "cond_encoder")]
        return [(block.cond_encoder[1], self.config.diffusion_step_embed_dim) for block in blocks]

    def forward(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """(B, T, A), (B,), (B, cond_dim) -> the velocity, and the bottleneck averaged over time."""
        length = x_t.shape[1]
        dtype = self.final_conv[1].weight.dtype
        x = F.pad(x_t.transpose(1, 2), (0, -length % self.total_stride)).to(dtype)
        phases = self.diffusion_step_encoder[0]((1 - t) * _DIFFUSION_STEPS)
        for layer in list(self.diffusion_step_encoder)[1:]:
            phases = layer(phases.to(dtype))
        film = torch.cat([phases, cond.to(dtype)], dim=1)

        def through(x: Tensor, *blocks: nn.Module) -> Tensor:
            for block in blocks:
                x = run_block(self.config, block, x, film)
            return x

        skips = []
        for first, second, downsample in self.down_modules:
            skips.append(through(x, first, second))
            x = downsample(skips[-1])
        x = through(x, *self.mid_modules)
        features = x.mean(dim=2)
        for first, second, upsample in self.up_modules:
            x = upsample(through(torch.cat([x, skips.pop()], dim=1), first, second))
        return self.final_conv(x)[:, :, :length].transpose(1, 2), features
