"""From a compute budget, a mean NFE, to the eta that spends it."""

import math

import torch
import torch.distributed as dist
from torch import Tensor

from .buffers import Float32Buffers, HostValues
from .solver import Field, solve_adaptive

# The gain grows while the error keeps its sign (sigma is drifting) and shrinks when it flips (noise).
_GAIN_GROWTH, _GAIN_DECAY, _LEAST_GAIN = 1.2, 0.5, 0.02


class StepBudget(Float32Buffers):
    """Tracks, while the field trains, the eta at which the solver averages a target NFE."""

    eta: Tensor
    target_nfe: Tensor
    signed_gain: Tensor  # it carries the sign of the last error

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("eta", torch.zeros(()))
        self.register_buffer("target_nfe", torch.zeros(()))
        self.register_buffer("signed_gain", torch.ones(()))
        self._host = HostValues()

    @torch.no_grad()
    def update(self, field: Field, noise: Tensor, cond: Tensor, target_nfe: float, max_steps: int) -> None:
        """Solve these rows, then raise eta if they cost more than the target and lower it if less."""
        self._host.write(self.target_nfe, target_nfe)
        if self.eta == 0:
            self.eta.copy_(_mean_over_ranks(field(noise, noise.new_zeros(len(noise)), cond)[1]))
        sample = solve_adaptive(field, noise, cond, self.eta.item(), max_steps)
        if _is_distributed():  # sharded weights are gathered for each evaluation, by every process at once
            for _ in range(max_steps - int(sample.nfe.max())):
                field(noise[:1], noise.new_zeros(1), cond[:1])
        excess = _mean_over_ranks(sample.nfe) / min(target_nfe, max_steps) - 1
        gain = self.signed_gain.abs()
        self.eta.mul_(torch.exp(gain * excess.clamp(max=1)))
        gain *= _GAIN_GROWTH if excess * self.signed_gain > 0 else _GAIN_DECAY
        self.signed_gain.copy_(gain.clamp(_LEAST_GAIN, 1).copysign(excess))

    def is_fitted_for(self, target_nfe: float) -> bool:
        return math.isclose(target_nfe, self._host.read(self.target_nfe), rel_tol=1e-2)

    def eta_for(self, target_nfe: float) -> float:
        if not self.is_fitted_for(target_nfe):
            fitted = self.target_nfe.item()
            raise ValueError(
                f"This checkpoint's eta was fitted for target_nfe={fitted:.3g}, not {target_nfe}. Run "
                f"`lerobot-adaflow calibrate --target_nfe={target_nfe}`, or set --policy.eta."
            )
        return self._host.read(self.eta)


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _mean_over_ranks(values: Tensor) -> Tensor:
    mean = values.float().mean()
    if _is_distributed():
        dist.all_reduce(mean)
        mean /= dist.get_world_size()
    return mean
