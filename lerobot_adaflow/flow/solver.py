"""Euler's method with a time for each row, and steps that a rule chooses."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .steps import StepRule, VarianceRule

# (z, t, cond) -> (velocity, sigma). z and velocity are (B, ...); t and sigma are (B,).
# For the fork rule, sigma comes stacked with the fork size, as (B, 2).
Field = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Sample:
    """The end of the flow for each row, and what it cost."""

    actions: Tensor  # shaped like the noise
    nfe: Tensor  # (B,) network evaluations
    sigma: Tensor  # (B,) sigma at t = 0


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """View (B,) values so that they broadcast over the rows of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def solve_adaptive(
    field: Field, noise: Tensor, cond: Tensor, eta: float = 1.0, max_steps: int = 10
) -> Sample:
    """Carry `noise` from t = 0 to t = 1 in steps of `min(max(eta / sigma, 1 / max_steps), 1 - t)`.

    A row takes one step when its sigma is at most `eta`, so choose `eta` as the spread, summed over
    the chunk, that you accept to replace with its centre. `eta = 0` is Euler with `max_steps` steps.
    Finished rows leave the batch: `field` sees only the rows of `z`, `t` and `cond` that still move.
    Time and state are fp32, whatever the field computes in.
    """
    if not eta >= 0:
        raise ValueError(f"eta must be 0 or more, got {eta}.")
    if max_steps < 1:
        raise ValueError(f"max_steps must be 1 or more, got {max_steps}.")
    return solve(field, noise, cond, VarianceRule(eta, max_steps))


def solve(field: Field, noise: Tensor, cond: Tensor, rule: StepRule) -> Sample:
    if len(cond) != len(noise):
        raise ValueError(f"cond has {len(cond)} rows and noise has {len(noise)}; give one for each.")
    z = noise.float()
    t = z.new_zeros(len(z))
    rows = torch.arange(len(z), device=z.device)
    actions = torch.empty_like(z)
    nfe = torch.zeros_like(rows)

    for evaluation in range(1, rule.max_steps + 1):
        velocity, spreads = field(z, t, cond)
        spreads = spreads.float() if spreads.ndim == 2 else spreads.float().unsqueeze(1)
        if evaluation == 1:
            first_sigma = spreads[:, 0]

        step, finishes = rule(spreads, t, is_last=evaluation == rule.max_steps)
        z = z + per_row(step, z) * velocity.float()
        t = t + step

        actions[rows] = z
        nfe.index_fill_(0, rows, evaluation)
        moving = (~finishes).nonzero().squeeze(1)  # the one host synchronisation of a step
        if len(moving) == 0:
            break
        if len(moving) < len(rows):
            z, t, cond, rows = z[moving], t[moving], cond[moving], rows[moving]

    return Sample(actions, nfe, first_sigma)
