"""The paper's backbone: LeRobot's conditional 1D U-Net, with its weight layout unchanged."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from lerobot.policies.diffusion.modeling_diffusion import DiffusionConditionalUnet1d
from torch import Tensor

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# The time embedding is built for diffusion steps, which run from about 100 (noise) down to 0 (data).
_DIFFUSION_STEPS = 100


class Backbone(DiffusionConditionalUnet1d):
    variance_head_dim = 512
    predicts_chunk = False

    def __init__(self, config: AdaFlowConfig, cond_dim: int) -> None:
        super().__init__(config, cond_dim)
        self.feature_dim = config.down_dims[-1]
        self.total_stride = 2 ** (len(config.down_dims) - 1)

    def forward(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """(B, T, A), (B,), (B, cond_dim) -> the velocity, and the bottleneck averaged over time."""
        length = x_t.shape[1]
        x = F.pad(x_t.transpose(1, 2), (0, -length % self.total_stride))
        film = torch.cat([self.diffusion_step_encoder((1 - t) * _DIFFUSION_STEPS), cond], dim=1)

        skips = []
        for first, second, downsample in self.down_modules:
            skips.append(second(first(x, film), film))
            x = downsample(skips[-1])
        for block in self.mid_modules:
            x = block(x, film)
        features = x.mean(dim=2)
        for first, second, upsample in self.up_modules:
            x = upsample(second(first(torch.cat([x, skips.pop()], dim=1), film), film))
        return self.final_conv(x)[:, :, :length].transpose(1, 2), features
