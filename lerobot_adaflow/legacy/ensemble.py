"""Format 3's ensemble: several MLPs with their weights one below another, whose plans are averaged."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..networks import mlp

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig


class Backbone(mlp.Backbone):
    def __init__(self, config: AdaFlowConfig, chunk_dim: int, cond_dim: int) -> None:
        super().__init__(config, chunk_dim, cond_dim)
        members = config.mlp_members or 1
        self.feature_dim *= members
        for name, layer in list(self.named_modules()):
            if isinstance(layer, nn.Linear):
                self.set_submodule(name, _MemberLinear(members, layer.in_features, layer.out_features))
            elif isinstance(layer, nn.LayerNorm):
                self.set_submodule(name, _MemberNorm([members, 1, *layer.normalized_shape]))

    def read_out(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        output, features = super().read_out(hidden)
        return output.mean(dim=0), features.transpose(0, 1).flatten(1)


class _MemberLinear(nn.Linear):
    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__(inputs, members * outputs)
        self.members = members

    def forward(self, x: Tensor) -> Tensor:
        """(members, B, inputs), or (B, inputs) for them all -> (members, B, outputs)."""
        weight = self.weight.view(self.members, -1, self.in_features)
        return torch.baddbmm(self.bias.view(self.members, 1, -1), x.expand(self.members, -1, -1), weight.mT)


class _MemberNorm(nn.LayerNorm):
    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.bias, F.layer_norm(x, self.normalized_shape[-1:]), self.weight)
