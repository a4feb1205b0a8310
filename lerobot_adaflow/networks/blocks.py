"""What the networks share: gradient checkpointing, the way into the tuned engine, and a layer."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint


def run_block(config: Any, block: nn.Module, *inputs: Tensor) -> Tensor:
    if config.gradient_checkpointing and block.training and torch.is_grad_enabled():
        return checkpoint(block, *inputs, use_reentrant=False)
    return block(*inputs)


def run_tuned(module: nn.Module, *inputs: Tensor) -> Any:
    shortcut = module.__dict__.get("shortcut")
    return shortcut(*inputs) if shortcut and shortcut.applies(module, inputs[0]) else module(*inputs)


def convolution(inputs: int, outputs: int, kernel: int, stride: int, padding: int) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, outputs, kernel, stride, padding, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    ]
