"""Training-time changes to the low-dimensional observations, so that the policy copes off the demonstrations.

Each takes {key: (B, n_obs_steps, ...)} in normalised units, and needs to know nothing about the task.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..flow.solver import per_row

if TYPE_CHECKING:
    from ..networks import FlowModel


def augment(
    model: FlowModel, history: dict[str, Tensor], actions: Tensor, is_paused: Tensor | None = None
) -> tuple[dict[str, Tensor], Tensor]:
    config, frame = model.config, model.action_frame
    history = drop_history(history, config.history_dropout)
    vectors = {key: history[key] for key in model.encoder.vector_keys}
    aside = shift_state(vectors, config.state_shift)
    if config.state_shift and is_paused is not None:  # or a waiting robot would creep to the usual place
        stays_aside = frame.to_actions(frame.to_flow(actions, vectors), aside)
        actions = stays_aside.where(per_row(is_paused, actions), actions)
    return history | add_noise(aside, config.observation_noise), actions


def drop_history(history: dict[str, Tensor], share: float) -> dict[str, Tensor]:
    """Show a share of the samples only their current frame, repeated, as real-time chunking does.

    The robot then looks at rest in the middle of its motion, so this also teaches it to get going again.
    """
    if not share:
        return history
    first = next(iter(history.values()))
    is_dropped = torch.rand(len(first), device=first.device) < share
    return {
        # A lone frame that was only repeated, as a camera's without history is, costs no copy.
        key: value.where(~per_row(is_dropped, value), value[:, -1:]) if _has_history(value) else value
        for key, value in history.items()
    }


def shift_state(vectors: dict[str, Tensor], std: float) -> dict[str, Tensor]:
    """Put the robot beside its recorded path. Its targets stay, so it learns to steer back."""
    if not std or OBS_STATE not in vectors:
        return vectors
    state = vectors[OBS_STATE]
    return vectors | {OBS_STATE: state + std * torch.randn_like(state[:, :1])}


def _has_history(frames: Tensor) -> bool:
    return frames.ndim > 2 and frames.shape[1] > 1 and frames.stride(1) > 0


def add_noise(vectors: dict[str, Tensor], std: float) -> dict[str, Tensor]:
    if not std:
        return vectors
    return {key: value + std * torch.randn_like(value) for key, value in vectors.items()}
