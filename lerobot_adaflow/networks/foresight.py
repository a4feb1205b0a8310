"""Two small heads on the observation: where the robot will be, and how far along the task it is."""

import torch
from torch import Tensor, nn

PLANS_AHEAD = (0.5, 1.5, 3, 6)
_WIDTH = 128


class _TaskHead(nn.Module):
    """(B, seen) and perhaps a (B, task_dim) task -> (B, outputs)."""

    def __init__(self, seen: int, task_dim: int, outputs: int) -> None:
        super().__init__()
        self.embed = nn.Linear(seen, _WIDTH)
        self.of_task = nn.Parameter(torch.zeros(task_dim, 2 * _WIDTH))
        self.layers = nn.Sequential(
            nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, outputs)
        )

    def forward(self, seen: Tensor, task: Tensor | None) -> Tensor:
        hidden = self.embed(seen.to(self.of_task.dtype))
        if task is not None:
            gain, shift = (task.to(hidden.dtype) @ self.of_task).chunk(2, dim=1)
            hidden = hidden * (1 + gain) + shift
        return self.layers(hidden).float()


class Foresight(_TaskHead):
    """(B, moments, joints) from the pictures alone. It teaches the keypoints what to look at."""

    def __init__(self, seen: int, task_dim: int, joints: int) -> None:
        super().__init__(seen, task_dim, len(PLANS_AHEAD) * joints)

    def forward(self, seen: Tensor, task: Tensor | None) -> Tensor:
        return super().forward(seen, task).unflatten(1, (len(PLANS_AHEAD), -1))


class Progress(_TaskHead):
    """The (B,) share of the task that is done, or NaN if it has not trained. Its inputs get no gradient."""

    has_trained: Tensor

    def __init__(self, seen: int, task_dim: int) -> None:
        super().__init__(seen, task_dim, 1)
        self.register_buffer("has_trained", torch.tensor(False))

    def forward(self, seen: Tensor, task: Tensor | None) -> Tensor:
        shares = super().forward(seen.detach(), None if task is None else task.detach())[:, 0]
        return shares.where(self.has_trained, torch.nan)
