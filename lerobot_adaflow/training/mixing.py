"""Scenes that no demonstration shows, made by moving each sample along the line to its nearest neighbour.

Among few scenes, a network comes to repeat the nearest one. It is mixup (Zhang et al., 2018) between like
samples only, and as often away from the neighbour as toward it: inward alone, it aims short at the edges.
"""

import torch
from torch import Tensor

from ..flow.solver import per_row

# In squared distances, as shares of the batch's mean.
_PLANS_WEIGHT, _FARTHEST = 0.3, 0.5


def find_neighbours(state: Tensor, chunk: Tensor, episode: Tensor | None, task: Tensor | None) -> Tensor:
    """(B,) the row most like each, of its task and another episode. A row with none near gets itself."""
    rows = torch.arange(len(chunk), device=chunk.device)
    episode = rows if episode is None else episode.flatten().to(rows.device)
    barred = episode[:, None] == episode
    if task is not None:
        barred |= task[:, None] != task
    distances = _relative_distances(state) + _PLANS_WEIGHT * _relative_distances(chunk)
    least, nearest = distances.masked_fill(barred, torch.inf).min(dim=1)
    return nearest.where(least < _FARTHEST, rows)


def mix(
    cond: Tensor, chunk: Tensor, valid: Tensor, neighbours: Tensor, most: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row moves by up to `most` of the way, in either direction. A step counts if both rows have it."""
    share = most * (2 * torch.rand(len(cond), device=cond.device) - 1)
    # Plain indexing would sum its gradient in an order that differs from run to run.
    cond, chunk = (
        rows + per_row(share, rows) * (rows.index_select(0, neighbours) - rows) for rows in (cond, chunk)
    )
    return cond, chunk, valid.minimum(valid[neighbours])


def _relative_distances(rows: Tensor) -> Tensor:
    flat = rows.detach().flatten(1).float()
    squares = torch.cdist(flat, flat).square()
    return squares / squares.mean().clamp(min=1e-12)
