"""The losses. A residual is `(a - x0) - v`, shaped (B, T, A).

`valid` is (B, T) and False on padding. `weights` is the same, or any weight for each step.
"""

import torch
from torch import Tensor

from .solver import per_row


def interpolate(x0: Tensor, actions: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The point `x_t` on the straight line from noise to actions, and that line's velocity."""
    velocity = actions - x0
    return x0 + per_row(t, x0) * velocity, velocity


def velocity_loss(
    residual: Tensor, weights: Tensor | None = None, huber_delta: float | None = None
) -> Tensor:
    """(B,) mean squared error over the real steps, or pseudo-Huber on each step's RMS error.

    Squared error aims at the mean of the demonstrations. Pseudo-Huber grows linearly above
    `huber_delta`, so it aims at their median.
    """
    error = residual.float().square().mean(dim=-1)
    if huber_delta is not None:
        error = (error + huber_delta**2).sqrt() - huber_delta
    return _mean_over_steps(error, weights)


def variance_loss(residual: Tensor, log_sigma: Tensor, valid: Tensor | None = None) -> Tensor:
    """(B,) `r^2 / (2 sigma^2) + log sigma`, least at `sigma^2 = E r^2`. No gradient reaches the residual."""
    log_sigma = log_sigma.float()
    return 0.5 * chunk_squared_error(residual.detach(), valid) * torch.exp(-2 * log_sigma) + log_sigma


def fork_loss(chunk_error: Tensor, log_fork: Tensor, valid: Tensor) -> Tensor:
    """(B,) like `variance_loss`, for the RMS over joints of the clean chunk's error averaged over time.

    A fork moves the whole chunk one way or another. Tremor and jerks, which fill sigma, average out.
    """
    shares = (valid / valid.sum(dim=1, keepdim=True).clamp(min=1e-12)).unsqueeze(2)
    drift = (chunk_error.detach().float() * shares).sum(dim=-2)
    return 0.5 * drift.square().mean(dim=-1) * torch.exp(-2 * log_fork) + log_fork


def chunk_squared_error(residual: Tensor, valid: Tensor | None = None) -> Tensor:
    """(B,) `r^2`, summed over the chunk. A padded chunk is scaled up to its full length."""
    return _mean_over_steps(residual.float().square().sum(dim=-1), valid) * residual.shape[-2]


def _mean_over_steps(values: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return values.mean(dim=-1)
    return (values * weights).sum(dim=-1) / weights.sum(dim=-1).clamp(min=1e-12)
