"""What the networks share: gradient checkpointing, bf16, the way into the tuned engine, and two layers."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

_HAS_BF16 = torch.cpu.get_capabilities().get("avx512_bf16")


def run_block(config: Any, block: nn.Module, *inputs: Tensor) -> Tensor:
    if config.gradient_checkpointing and block.training and torch.is_grad_enabled():
        return checkpoint(block, *inputs, use_reentrant=False)
    return block(*inputs)


def run_tuned(module: nn.Module, *inputs: Tensor) -> Any:
    shortcut = module.__dict__.get("shortcut")
    return shortcut(*inputs) if shortcut and shortcut.applies(module, inputs[0]) else module(*inputs)


def quick_products(device: torch.device, is_training: bool = True) -> AbstractContextManager:
    """bf16 for training, on a processor that has instructions for it, where it is several times as fast."""
    is_quick = is_training and device.type == "cpu" and _HAS_BF16
    return torch.autocast("cpu", torch.bfloat16) if is_quick else nullcontext()


def product_dtype(device: torch.device, usual: torch.dtype) -> torch.dtype:
    return torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else usual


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
        is_traced = torch.compiler.is_compiling()
        if frames.dtype == torch.float32 and frames.device.type == "cpu" and not is_traced:
            return _resize_rows(_resize_rows(frames, self.shape[0]).mT, self.shape[1]).mT
        return F.interpolate(frames.float(), self.shape, mode="bilinear", antialias=True).to(frames.dtype)


def _resize_rows(frames: Tensor, height: int) -> Tensor:
    """Each new row is a weighted sum of a few old ones. Summed whole, they take a third of torch's time."""
    *lead, old, width = frames.shape
    rows, weights = _taps(math.prod(lead), old, height)
    table = frames.contiguous().view(-1, width)
    return F.embedding_bag(rows, table, per_sample_weights=weights, mode="sum").view(*lead, height, width)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _taps(planes: int, old: int, new: int) -> tuple[Tensor, Tensor]:
    matrix = F.interpolate(torch.eye(old)[None, None], (new, old), mode="bilinear", antialias=True)[0, 0]
    weights, rows = matrix.topk(int((matrix > 0).sum(dim=1).max()))
    return (old * torch.arange(planes)[:, None, None] + rows).flatten(0, 1), weights.repeat(planes, 1)
