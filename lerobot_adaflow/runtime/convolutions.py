"""Convolutions as one matrix product, for kernels that have only that."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

# (N, K) windows -> (N, O) outputs
Product = Callable[[Tensor], Tensor]
Sizes = tuple[int, ...]


def convolve(
    product: Product, x: Tensor, bias: Tensor | None, kernel: Sizes, stride: Sizes, padding: Sizes
) -> Tensor:
    """A 1D or 2D convolution. `product` multiplies by the weights flattened to (O, I * taps)."""
    windows = F.pad(x, [side for pad in reversed(padding) for side in (pad, pad)])
    for axis, (taps, step) in enumerate(zip(kernel, stride, strict=True), start=2):
        windows = windows.unfold(axis, taps, step)
    windows = windows.movedim(1, x.ndim - 1)  # (B, *positions, I, *taps)
    positions = windows.shape[: x.ndim - 1]
    out = product(windows.reshape(positions.numel(), -1).contiguous())
    return (out if bias is None else out + bias).unflatten(0, positions).movedim(-1, 1).contiguous()


def convolve_transposed(
    product: Product, x: Tensor, bias: Tensor | None, kernel: Sizes, stride: Sizes, padding: Sizes
) -> Tensor:
    """A transposed 1D convolution. `product` multiplies by the weights flattened to (I, O * taps)."""
    length = (x.shape[2] - 1) * stride[0] + kernel[0] - 2 * padding[0]
    contributions = product(x.transpose(1, 2).flatten(0, 1)).unflatten(0, (len(x), -1)).transpose(1, 2)
    out = F.fold(contributions, (1, length), (1, *kernel), padding=(0, *padding), stride=(1, *stride))
    return out.squeeze(2) if bias is None else out.squeeze(2) + bias[:, None]
