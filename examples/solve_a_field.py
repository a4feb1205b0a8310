"""The solver by itself, on the exact field for demonstrations that go to +x or -x."""

import torch
from torch import Tensor

from lerobot_adaflow.flow import solve_adaptive


def field(z: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    expected = x * torch.tanh(t * x * z / (1 - t) ** 2)
    return (expected - z) / (1 - t), (x**2 - expected**2).sqrt() / (1 - t)


torch.manual_seed(0)
for x in (0.0, 0.5, 3.0):
    sample = solve_adaptive(field, torch.randn(1000), torch.full((1000,), x), eta=0.1, max_steps=5)
    print(f"x = {x}: mean NFE {sample.nfe.float().mean():.2f}, mean |a| {sample.actions.abs().mean():.2f}")
