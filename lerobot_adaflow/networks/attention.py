"""Averages under attention maps, whose gradient needs only the cells that the maps dwell on."""

from collections.abc import Callable

import torch
from torch import Tensor

# (N, M) places among the cells, or None for all -> (N, maps, M) logits and (N, values, M) values.
Reader = Callable[[Tensor | None], tuple[Tensor, Tensor]]


def attended(read: Reader) -> Tensor:
    """(N, maps, values)."""
    logits, values = read(None)
    return _product(logits.softmax(dim=2), values)


def attended_sparsely(read: Reader, count: int) -> Tensor:
    """The same numbers, with a gradient from `count` cells of each picture that is right on average."""
    with torch.no_grad():
        logits, values = read(None)
        maps = logits.softmax(dim=2)
        averages = _product(maps, values)
        chosen, chances = _priority_sample(maps.sum(dim=1), min(count, maps.shape[2] - 1))
        shares = maps.gather(2, chosen.unsqueeze(1).expand(-1, maps.shape[1], -1)) / chances.unsqueeze(1)
    logits, values = read(chosen)
    # Both changes are zero. They carry the slopes of a softmax and of an average.
    moved = shares * (logits - logits.detach())
    return (
        averages * (1 - moved.sum(dim=2, keepdim=True))
        + _product(moved, values.detach())
        + _product(shares, values - values.detach())
    )


def _priority_sample(weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count` places in each row, and the chance that each had. After Duffield, Lund and Thorup (2007)."""
    weights = weights + 1e-12
    priorities, places = (weights / (1 - torch.rand_like(weights))).topk(count + 1, dim=1)
    chosen = places[:, :-1]
    return chosen, (weights.gather(1, chosen) / priorities[:, -1:]).clamp(max=1)


def _product(maps: Tensor, values: Tensor) -> Tensor:
    with torch.autocast(maps.device.type, enabled=False):
        return maps @ values.mT
