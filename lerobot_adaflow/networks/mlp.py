"""A residual MLP backbone that trains on a CPU."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_TIME_FREQUENCIES = (1.5, 3.0, 6.0, 12.0)
# The spread of chunks, given the observation, that the built-in Gaussian flow assumes.
_PRIOR_VARIANCE = 0.25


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
    """Learns a correction to the exact velocity for Gaussian chunks.

    At t = 0 that velocity is `-x_t` and the network's view of `x_t` is scaled to nothing, so one step
    cancels the noise exactly. A plain network would have to learn that, and what it missed would shake
    the robot.

    A chunk too wide to pass through the hidden layer would keep its noise on later steps too. For such
    chunks the network predicts the clean chunk, and the velocity points straight at it.
    """

    variance_head_dim = 64
    frequencies: Tensor

    def __init__(self, chunk_dim: int, cond_dim: int, dim: int, blocks: int, dropout: float) -> None:
        super().__init__()
        self.feature_dim = dim
        self.predicts_chunk = 2 * chunk_dim > dim
        self.register_buffer("frequencies", torch.tensor(_TIME_FREQUENCIES), persistent=False)
        self.embed = nn.Linear(cond_dim + chunk_dim + 2 * len(_TIME_FREQUENCIES), dim)
        self.blocks = nn.Sequential(*(GatedBlock(dim, dropout) for _ in range(blocks)))
        self.norm = nn.LayerNorm(dim)
        self.output = nn.Linear(dim, chunk_dim)
        nn.init.zeros_(self.output.weight)

    def forward(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """(B, T, A), (B,), (B, cond_dim) -> the velocity, and the last hidden layer."""
        x, t = x_t.flatten(1), t.unsqueeze(1)
        variance = _PRIOR_VARIANCE * t.square() + (1 - t).square()
        phases = t * self.frequencies
        inputs = torch.cat([cond, x * (t / variance.sqrt()), phases.sin(), phases.cos() - 1], dim=1)
        features = self.norm(self.blocks(self.embed(inputs)))
        if self.predicts_chunk:
            return ((self.output(features) - x) / (1 - t)).view(x_t.shape), features
        gaussian_velocity = x * ((_PRIOR_VARIANCE * t - (1 - t)) / variance)
        return (gaussian_velocity + self.output(features)).view(x_t.shape), features
