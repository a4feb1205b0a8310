"""The networks of older formats, as today's with what has changed since."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..networks import FlowModel, mlp
from ..networks.statistics import AbsoluteFrame, make_action_frame
from .cameras import make_old_camera_encoder
from .ensemble import Backbone as EnsembleBackbone

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig


def model_class(config: AdaFlowConfig) -> type[FlowModel]:
    return {1: _Format1Model, 2: _Format3Model, 3: _Format3Model}.get(config.format_version, FlowModel)


class Backbone(mlp.Backbone):
    """For narrow chunks, the MLP learned a correction to the exact velocity for Gaussian chunks."""

    predicts_chunk = False

    def velocity(self, output: Tensor, x: Tensor, t: Tensor, variance: Tensor) -> Tensor:
        return x * ((mlp.PRIOR_VARIANCE * t - (1 - t)) / variance) + output


class _Format3Model(FlowModel):
    """Format 2 differs only in its config."""

    knows_progress = False
    make_camera = staticmethod(make_old_camera_encoder)

    def __init__(self, config: AdaFlowConfig, download_weights: bool) -> None:
        super().__init__(config, download_weights)
        self.budget = nn.Module()  # training fitted the paper's eta
        for name in ("eta", "target_nfe", "signed_gain"):
            self.budget.register_buffer(name, torch.zeros(()))

    def has_foresight(self) -> bool:
        return bool(self.config.foresight_weight)

    def mlp_class(self) -> type[mlp.Backbone]:
        return EnsembleBackbone if (self.config.mlp_members or 1) > 1 else mlp.Backbone

    def make_action_frame(self) -> AbsoluteFrame:
        return make_action_frame(self.config, bool(self.config.use_fitted_anchor), self.damps_tremor)

    def eta(self) -> float | None:
        is_fitted = self.config.solver == "adaptive" and self.config.eta is None
        return self.host.read(self.budget.get_buffer("eta")) if is_fitted else self.config.eta


class _Format1Model(_Format3Model):
    sees_forks = False
    damps_tremor = False

    def mlp_class(self) -> type[mlp.Backbone]:
        return mlp.Backbone if 2 * math.prod(self.chunk_shape) > self.config.mlp_dim else Backbone
