"""The head that predicts sigma and the fork size from the backbone's features."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# A floor, so that the loss stays finite on demonstrations that never disagree.
_LEAST_LOG_SIGMA = math.log(1e-4)


class VarianceHead(nn.Module):
    def __init__(self, feature_dim: int, hidden_dim: int, chunk_dim: int, with_fork: bool) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(feature_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, 1 + with_fork),
        )
        # Start from a unit error in each of the chunk's numbers.
        self.initial_logs = [0.5 * math.log(chunk_dim), 0.0][: 1 + with_fork]

    def forward(self, features: Tensor) -> Tensor:
        """(B, feature_dim) -> (B, 1 or 2) log sigma and log fork size. No gradient reaches the features."""
        with torch.autocast(features.device.type, enabled=False):
            outputs = self.layers(features.detach().to(next(self.parameters()).dtype)).float()
        logs = [column + start for column, start in zip(outputs.unbind(1), self.initial_logs, strict=True)]
        return _LEAST_LOG_SIGMA + F.softplus(torch.stack(logs, dim=1) - _LEAST_LOG_SIGMA)
