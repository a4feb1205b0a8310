"""Guessing from the pictures alone where the robot will be. It teaches the keypoints what to look at."""

import torch
from torch import Tensor, nn

PLANS_AHEAD = (0.5, 1.5, 3, 6)
_WIDTH = 128


class Foresight(nn.Module):
    """(B, seen) and perhaps a (B, task_dim) task -> (B, moments, joints)."""

    def __init__(self, seen: int, task_dim: int, joints: int) -> None:
        super().__init__()
        self.joints = joints
        self.embed = nn.Linear(seen, _WIDTH)
        self.of_task = nn.Parameter(torch.zeros(task_dim, 2 * _WIDTH))
        self.layers = nn.Sequential(
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, len(PLANS_AHEAD) * joints),
        )

    def forward(self, seen: Tensor, task: Tensor | None) -> Tensor:
        hidden = self.embed(seen.to(self.of_task.dtype))
        if task is not None:
            gain, shift = (task.to(hidden.dtype) @ self.of_task).chunk(2, dim=1)
            hidden = hidden * (1 + gain) + shift
        return self.layers(hidden).float().unflatten(1, (-1, self.joints))
