"""The training objective: the paper's two equations, and the same form for the fork size."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..flow import interpolate, variance_loss, velocity_loss
from ..flow.objective import fork_loss
from ..flow.solver import per_row
from ..networks import FlowModel

# A velocity that points at a predicted chunk has that chunk's error over 1 - t, which has no bound.
_LATEST_CHUNK_TIME = 0.95
# Two columns are one point. At a fork, a median of each could take one from either branch.
_PLANE = 2


class Losses(NamedTuple):
    """(B,) each."""

    velocity: Tensor
    variance: Tensor
    sigma: Tensor


def flow_losses(model: FlowModel, cond: Tensor, chunk: Tensor, valid: Tensor) -> Losses:
    config, predicts_chunk = model.config, model.backbone.predicts_chunk
    t = _draw_times(chunk, config.one_step_share) * latest_time(model)
    x_t, target = interpolate(torch.randn_like(chunk), chunk, t)

    velocity, features = model.backbone(x_t, t, cond)
    log_spreads = model.variance_head(features)
    residuals = target - velocity.float()
    chunk_errors = residuals * per_row(1 - t, target)

    step_weights = config.last_step_weight ** torch.linspace(0, 1, config.chunk_size, device=t.device)
    errors = chunk_errors if predicts_chunk else residuals
    weights = valid * step_weights
    if chunk.shape[2] > _PLANE:  # each joint counts alone, or doubt about the gripper's moment drowns the aim
        errors, weights = errors.flatten(-2).unsqueeze(-1), weights.repeat_interleave(chunk.shape[2], dim=1)
    fit = velocity_loss(errors, weights, config.huber_delta)
    spread = variance_loss(residuals, log_spreads[:, 0], valid)
    if model.sees_forks:
        spread = spread + fork_loss(chunk_errors, log_spreads[:, 1], valid)
    return Losses(fit, spread, log_spreads[:, 0].exp())


def latest_time(model: FlowModel) -> float:
    """Where the times that the model trains on end."""
    return _LATEST_CHUNK_TIME if model.backbone.predicts_chunk else 1


def _draw_times(chunk: Tensor, one_step_share: float) -> Tensor:
    """Uniform, but for a share at exactly t = 0: that is the one evaluation that most chunks get."""
    t = torch.rand(len(chunk), device=chunk.device) - one_step_share
    return t.clamp(min=0) / (1 - one_step_share)
