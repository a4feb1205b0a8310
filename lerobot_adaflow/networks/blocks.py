"""What the networks share: gradient checkpointing, the way into the tuned engine, and two layers."""

from typing import Any

import torch
import torch.nn.functional as F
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


class Resize(nn.Module):
    """What torchvision's does to a tensor, in a form that exports for frames of any size."""

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def forward(self, frames: Tensor) -> Tensor:
        if not torch.compiler.is_exporting() and frames.shape[-2:] == self.shape:
            return frames
        if frames.dtype == torch.uint8 and frames.device.type == "cpu":  # several times as fast
            return F.interpolate(frames, self.shape, mode="bilinear", antialias=True)
        return F.interpolate(frames.float(), self.shape, mode="bilinear", antialias=True).to(frames.dtype)
