"""1D convolutions as one matrix product, for kernels that are quicker at that."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Convolution = nn.Conv1d | nn.ConvTranspose1d
Sizes = tuple[int, ...]
# Smaller layers gain nothing, and they are the ones that touch the actions.
_LEAST_WEIGHTS = 1 << 14


class ProductConvolution(nn.Module):
    """A convolution. `make_product` turns (O, K) weights into a module from (N, K) to (N, O)."""

    def __init__(self, layer: Convolution, make_product: Callable[[Tensor], nn.Module]) -> None:
        super().__init__()
        self.bias, self.transposed = layer.bias, layer.transposed
        self.kernel, self.stride, self.padding = (
            layer.kernel_size,
            layer.stride,
            tuple(map(int, layer.padding)),
        )
        weight = layer.weight.detach()
        # Channels go last, so that gathering a window copies long runs.
        self.product = make_product(
            weight.flatten(1).T if layer.transposed else weight.movedim(1, -1).flatten(1)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x.movedim(1, -1)
        if self.transposed:
            contributions = self.product(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            return overlap_add(contributions, self.bias, self.kernel, self.stride, self.padding)
        x, (taps,), (step,) = F.pad(x, [0, 0, *2 * self.padding]), self.kernel, self.stride
        windows = torch.cat([x[:, tap : x.shape[1] - taps + tap + 1 : step] for tap in range(taps)], dim=-1)
        out = self.product(windows.flatten(0, -2))
        return (out if self.bias is None else out + self.bias).unflatten(0, windows.shape[:-1]).movedim(-1, 1)


def overlap_add(
    contributions: Tensor, bias: Tensor | None, kernel: Sizes, stride: Sizes, padding: Sizes
) -> Tensor:
    """The (B, O, length) output of a transposed convolution, from each input's (B, T, O * taps) share."""
    length = (contributions.shape[1] - 1) * stride[0] + kernel[0] - 2 * padding[0]
    out = F.fold(
        contributions.transpose(1, 2), (1, length), (1, *kernel), padding=(0, *padding), stride=(1, *stride)
    )
    return out.squeeze(2) if bias is None else out.squeeze(2) + bias[:, None]


def large_convolutions(model: nn.Module) -> list[str]:
    """The names of the layers that are worth a product. They are all that int8 rounds."""
    return [
        name
        for name, layer in model.named_modules()
        if isinstance(layer, Convolution) and layer.weight.numel() >= _LEAST_WEIGHTS
    ]


def replace_convolutions(model: nn.Module, make_product: Callable[[Tensor], nn.Module]) -> int:
    """Replace the large convolutions one at a time, so that their weights are freed. Returns how many."""
    names = large_convolutions(model)
    for name in names:
        layer = model.get_submodule(name)
        assert isinstance(layer, Convolution)
        model.set_submodule(name, ProductConvolution(layer, make_product))
    return len(names)
