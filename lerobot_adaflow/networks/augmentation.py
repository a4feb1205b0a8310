"""Training-time changes to the low-dimensional observations, so that the policy copes off the demonstrations.

Each takes {key: (B, n_obs_steps, ...)} in normalised units, and needs to know nothing about the task.
"""

import torch
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..flow.solver import per_row

# Most samples stay as recorded, so that where demonstrations are dense the median loss follows them.
_SHIFTED_SHARE = 0.4


def shift_scene(vectors: dict[str, Tensor], strength: float) -> dict[str, Tensor]:
    """Move some histories along the line from another sample to their own, a way the scene really varies."""
    if not strength:
        return vectors
    first = next(iter(vectors.values()))
    amount = strength * (torch.rand(len(first), device=first.device) < _SHIFTED_SHARE)
    return {
        key: value + per_row(amount, value) * (value - value.roll(1, dims=0))[:, -1:]
        for key, value in vectors.items()
    }


def shift_state(vectors: dict[str, Tensor], std: float) -> dict[str, Tensor]:
    """Put the robot beside its recorded path. Its targets stay, so it learns to steer back."""
    if not std or OBS_STATE not in vectors:
        return vectors
    state = vectors[OBS_STATE]
    return vectors | {OBS_STATE: state + std * torch.randn_like(state[:, :1])}


def add_noise(vectors: dict[str, Tensor], std: float) -> dict[str, Tensor]:
    if not std:
        return vectors
    return {key: value + std * torch.randn_like(value) for key, value in vectors.items()}
