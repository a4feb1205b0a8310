"""The networks of older formats."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from torch import Tensor

from ..networks import FlowModel, mlp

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
    knows_progress = False


class _Format1Model(_Format3Model):
    sees_forks = False
    damps_tremor = False

    def mlp_class(self) -> type[mlp.Backbone]:
        return mlp.Backbone if 2 * math.prod(self.chunk_shape) > self.config.mlp_dim else Backbone
