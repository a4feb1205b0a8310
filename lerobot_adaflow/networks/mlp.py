"""A residual MLP backbone that trains on a CPU."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .blocks import quick_products, run_block

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

_TIME_FREQUENCIES = (1.5, 3.0, 6.0, 12.0)
# The spread of chunks, given the observation, that the built-in Gaussian flow assumes.
PRIOR_VARIANCE = 0.25


class GatedBlock(nn.Module):
    def __init__(self, dim: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(dim)
        self.expand = nn.Linear(dim, 2 * dim)
        self.dropout = nn.Dropout(dropout)
        self.project = nn.Linear(dim, dim)

    def forward(self, hidden: Tensor) -> Tensor:
        value, gate = self.expand(self.norm(hidden)).chunk(2, dim=-1)
        return hidden + self.project(self.dropout(value * F.silu(gate)))


class Backbone(nn.Module):
    """Predicts the clean chunk, and points the velocity straight at it.

    At t = 0 the network's view of `x_t` is scaled to nothing, so one step cancels the noise exactly. A
    plain network would have to learn that, and what it missed would shake the robot.
    """

    variance_head_dim = 64
    predicts_chunk = True
    frequencies: Tensor

    def __init__(self, config: AdaFlowConfig, chunk_dim: int, cond_dim: int) -> None:
        super().__init__()
        self.config = config
        self.feature_dim = dim = config.mlp_dim
        self.register_buffer("frequencies", torch.tensor(_TIME_FREQUENCIES), persistent=False)
        self.embed = nn.Linear(cond_dim + chunk_dim + 2 * len(_TIME_FREQUENCIES), dim)
        blocks = (GatedBlock(dim, config.dropout) for _ in range(config.mlp_blocks))
        self.blocks = nn.Sequential(*blocks)
        self.norm = nn.LayerNorm(dim)
        self.output = nn.Linear(dim, chunk_dim)
        nn.init.zeros_(self.output.weight)

    def cond_layers(self) -> list[tuple[nn.Linear, int]]:
        """Each layer that reads `cond`, and the column at which it starts."""
        return [(self.embed, 0)]

    def forward(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """(B, T, A), (B,), (B, cond_dim) -> the velocity, and the last hidden layer."""
        x, t = x_t.flatten(1), t.unsqueeze(1)
        variance = PRIOR_VARIANCE * t.square() + (1 - t).square()
        phases = t * self.frequencies
        inputs = torch.cat([cond, x * (t / variance.sqrt()), phases.sin(), phases.cos() - 1], dim=1)
        hidden = self.embed(inputs.to(self.embed.weight.dtype))
        with quick_products(hidden.device, self.training):
            for block in self.blocks:  # their sum stays exact
                hidden = run_block(self.config, block, hidden)
        output, features = self.read_out(hidden)
        return self.velocity(output, x, t, variance).view(x_t.shape), features

    def read_out(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        features = self.norm(hidden)
        return self.output(features), features

    def velocity(self, output: Tensor, x: Tensor, t: Tensor, variance: Tensor) -> Tensor:
        return (output - x) / (1 - t)
