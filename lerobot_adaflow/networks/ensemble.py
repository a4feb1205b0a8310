"""Several MLPs that act as one backbone."""

from typing import cast

import torch
from torch import Tensor, nn

from .mlp import Backbone


class Ensemble(nn.Module):
    """Members that fit the same demonstrations err in different ways off them, so their mean errs less."""

    def __init__(self, members: list[Backbone]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.feature_dim = sum(member.feature_dim for member in members)
        self.variance_head_dim = members[0].variance_head_dim
        self.predicts_chunk = members[0].predicts_chunk

    def cond_layers(self) -> list[tuple[nn.Linear, int]]:
        return [layer for member in self.members for layer in cast(Backbone, member).cond_layers()]

    def each(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        """The (members, B, T, A) velocities, and all members' last hidden layers side by side."""
        velocities, features = zip(*(member(x_t, t, cond) for member in self.members), strict=True)
        return torch.stack(velocities), torch.cat(features, dim=1)

    def forward(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        velocities, features = self.each(x_t, t, cond)
        return velocities.mean(dim=0), features


def each_velocity(backbone: nn.Module, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
    """`Ensemble.each` for any backbone. Members that were trained on their mean would make one network."""
    if isinstance(backbone, Ensemble):
        return backbone.each(x_t, t, cond)
    velocity, features = backbone(x_t, t, cond)
    return velocity.unsqueeze(0), features
