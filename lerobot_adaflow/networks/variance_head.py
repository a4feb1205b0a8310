"""The head that predicts sigma from the backbone's features."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# A floor, so that the loss stays finite on demonstrations that never disagree.
_LEAST_LOG_SIGMA = math.log(1e-4)


class VarianceHead(nn.Module):
    def __init__(self, feature_dim: int, hidden_dim: int, chunk_dim: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(feature_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, 1),
        )
        # Start from a unit error in each of the chunk's numbers.
        self.initial_log_sigma = 0.5 * math.log(chunk_dim)

    def forward(self, features: Tensor) -> Tensor:
        """(B, feature_dim) -> (B,) log sigma. No gradient reaches the features."""
        with torch.autocast(features.device.type, enabled=False):
            output = self.layers(features.detach().float()).squeeze(1)
        return _LEAST_LOG_SIGMA + F.softplus(output + (self.initial_log_sigma - _LEAST_LOG_SIGMA))
