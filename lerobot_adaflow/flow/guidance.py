"""Steering a chunk toward the actions that the robot is already committed to."""

from torch import Tensor

from .solver import Field, per_row


def guided(field: Field, chunk_numel: int, weights: Tensor, max_gain: float) -> Field:
    """A field whose endpoint is pulled toward a target by `weights`, (T, 1) from 0 to 1.

    Each row's flattened target is appended to its `cond`, so it leaves the batch with its row. The gain
    is `1 / (1 - t)`, which lands on the target at t = 1 whatever the steps are. The usual gain, largest
    at t = 0, assumes many small steps and overshoots tenfold on a single one.
    """

    def guided_field(z: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        velocity, sigma = field(z, t, cond[:, :-chunk_numel])
        remaining = per_row(1 - t, z)
        miss = cond[:, -chunk_numel:].view_as(z) - (z + remaining * velocity)
        return velocity + weights * miss / remaining.clamp(min=1 / max_gain), sigma

    return guided_field
