"""Layers that hold the weights of several networks, one below another, and run them all in one call.

Members that fit the same demonstrations err in different ways off them, so their mean errs less. A plan's
products are so small that calling them costs more than computing them.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def linear(members: int, inputs: int, outputs: int) -> nn.Linear:
    return _MemberLinear(members, inputs, outputs) if members > 1 else nn.Linear(inputs, outputs)


def layer_norm(members: int, dim: int) -> nn.LayerNorm:
    return _MemberNorm(members, dim) if members > 1 else nn.LayerNorm(dim)


class _MemberLinear(nn.Linear):
    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__(inputs, members * outputs)
        self.members = members

    def forward(self, x: Tensor) -> Tensor:
        """(members, B, inputs), or (B, inputs) for them all -> (members, B, outputs)."""
        weight = self.weight.view(self.members, -1, self.in_features)
        return torch.baddbmm(self.bias.view(self.members, 1, -1), x.expand(self.members, -1, -1), weight.mT)


class _MemberNorm(nn.LayerNorm):
    def __init__(self, members: int, dim: int) -> None:
        super().__init__([members, 1, dim])

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.bias, F.layer_norm(x, self.normalized_shape[-1:]), self.weight)
