"""Scenes that nobody demonstrated.

Among 50 episodes, any detail tells which one this is, and a network recalls its actions instead of aiming.
So each sample moves along the line through the batch's most similar one, inputs and plan alike. What the plan
depends on changes along with it, and the details change to no effect. Unlike mixup (Zhang et al., 2018), it
moves mostly away, toward the edges of the demonstrated area, where a policy fails most.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..networks.encoder import TASK

_INWARD = 0.3  # of the longest move outward
# A mean square, where two random samples have 4. A line errs by the square of its length, so beyond this the
# move shrinks: a small batch, or one of many tasks, may hold no near neighbour.
_NEAR = 1.0
_LEAST_SPREAD = 1e-3


class Draws(NamedTuple):
    """A batch, repeated for each draw of noise."""

    cond: Tensor
    chunk: Tensor
    valid: Tensor


def pairing(
    history: dict[str, Tensor], vector_keys: list[str], episode: Tensor | None, is_sound: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Each sample's state, and its possible neighbours: sound samples from other episodes of its task."""
    first = next(iter(history.values()))
    places = torch.arange(len(first), device=first.device).unsqueeze(1)
    ones, episode = torch.ones_like(places).float(), places if episode is None else episode.view(-1, 1)
    task = history[TASK][:, -1:] if TASK in history else ones
    state = torch.cat([history[key][:, -1].flatten(1) for key in vector_keys] or [ones], dim=1)
    return state, (episode != episode.T) & (task == task.T) & (is_sound * ones.T > 0)


def extrapolate(draws: Draws, state: Tensor, may_pair: Tensor, most: float) -> Draws:
    """Move each draw by up to `most` times its gap. `state` is (B, D), and `may_pair` (B, B) booleans."""
    count, (cond, chunk, valid) = len(state), draws
    unit = state.std(dim=0, correction=0) + _LEAST_SPREAD
    # A like plan keeps the neighbour on the same branch of a fork.
    gaps = _mean_squares(state / unit) + _mean_squares(chunk[:count].flatten(1))
    nearest = gaps.where(may_pair, torch.inf).min(dim=1)
    gap, other = (values.repeat(len(cond) // count) for values in nearest)
    share = (most * (_NEAR / gap).clamp(max=1) * torch.empty_like(gap).uniform_(-1, _INWARD)).unsqueeze(1)
    return Draws(
        cond + share * (cond[other] - cond),
        chunk + share.unsqueeze(2) * (chunk[other] - chunk),
        valid.minimum(valid[other]).where(share != 0, valid),
    )


def _mean_squares(rows: Tensor) -> Tensor:
    return torch.cdist(rows, rows).square() / max(1, rows.shape[1])
