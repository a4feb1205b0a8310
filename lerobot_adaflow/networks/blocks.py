"""Gradient checkpointing, for either backbone."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint


def run_block(config: Any, block: nn.Module, *inputs: Tensor) -> Tensor:
    if config.gradient_checkpointing and block.training and torch.is_grad_enabled():
        return checkpoint(block, *inputs, use_reentrant=False)
    return block(*inputs)
