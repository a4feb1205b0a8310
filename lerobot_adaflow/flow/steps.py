"""How far each row steps next. A rule takes `(spreads, t, is_last)` and gives `(step, finishes)`, all by row.

`spreads` is (B, 1) or (B, 2): sigma, then the fork size.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# A row this close to t = 1, as a share of the least step, finishes now: rounding never adds a step.
_ROUNDING_SLACK = 1e-3
# By t = 0.3 the noise has tipped a chunk toward one branch, and the finer spread of the demonstrations is
# still drowned in it. A step from there to the end takes the branch's centre.
_FORK_STEP = 0.3


@dataclass(frozen=True)
class VarianceRule:
    """The paper's Algorithm 1: steps of `min(max(eta / sigma, 1 / max_steps), 1 - t)`."""

    eta: float
    max_steps: int

    def __call__(self, spreads: Tensor, t: Tensor, is_last: bool | Tensor) -> tuple[Tensor, Tensor]:
        least_step = 1 / self.max_steps
        # A NaN sigma, or 0 / 0, takes the least step.
        step = (self.eta / spreads[:, 0]).nan_to_num(nan=0.0).clamp(min=least_step)
        finishes = (step >= 1 - t - _ROUNDING_SLACK * least_step) | is_last
        return torch.where(finishes, 1 - t, step), finishes


@dataclass(frozen=True)
class ForkRule:
    """One step, or two where the chunk could go to places more than `threshold` apart."""

    threshold: float
    limit: int = 2

    @property
    def max_steps(self) -> int:
        return min(self.limit, 2)

    def __call__(self, spreads: Tensor, t: Tensor, is_last: bool | Tensor) -> tuple[Tensor, Tensor]:
        finishes = ~(spreads[:, 1] > self.threshold) | is_last
        return torch.where(finishes, 1 - t, _FORK_STEP), finishes


StepRule = VarianceRule | ForkRule


def noise_memory(n_action_steps: int, chunk_size: int) -> float:
    """The correlation between one plan's noise and the next one's.

    Fresh noise would pick a new branch for each plan, and the robot would dither. Noise that never changed
    would repeat a choice that leads nowhere. This forgets in about the time of one chunk.
    """
    return 0.25 ** (n_action_steps / chunk_size)
