"""CPU kernels for large layers on few positions, where the cost is reading the weights.

oneDNN's matrix product streams its first operand and repacks its second. Torch's own layers pass the
weights second. Passing them first reads each weight once, where it lies. There is no packed copy, so
nothing goes stale when the weights change, and nothing extra is held or saved.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .convolutions import Sizes, overlap_add

# Below this size the weights sit in the cache, and torch's own kernel has less overhead.
MIN_STREAMED_WEIGHTS = 1 << 16


def tuned_kernels(module: nn.Module, x: Tensor) -> AbstractContextManager[Any]:
    """A context for running `module` on `x`: tuned for fp32 inference on a CPU, else eager."""
    applies = (
        not module.training
        and not torch.is_grad_enabled()
        and x.device.type == "cpu"
        and not torch.is_autocast_enabled("cpu")
        and not torch.compiler.is_compiling()
        and torch.backends.mkldnn.enabled
        and _platform_has_kernel()
    )
    return _StreamedWeights() if applies else nullcontext()


@cache
def _platform_has_kernel() -> bool:
    # The operator is private to torch, so check its answer and not only its presence.
    weights = torch.arange(12, dtype=torch.float32, device="cpu").view(3, 4)
    try:
        return torch.allclose(_stream(weights, weights[:2]), weights @ weights[:2].T)
    except (AttributeError, RuntimeError):
        return False


def _stream(weights: Tensor, columns: Tensor) -> Tensor:
    """(O, K) weights times (N, K) columns, as (O, N)."""
    return torch.ops.mkldnn._linear_pointwise(weights, columns, None, "none", [], "")


def _conv1d(x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sizes, padding: Sizes) -> Tensor:
    windows = F.pad(x, (padding[0], padding[0])).unfold(2, weight.shape[2], stride[0])  # (B, I, T, K)
    columns = windows.transpose(1, 2).reshape(-1, weight[0].numel()).contiguous()
    out = _stream(weight.flatten(1), columns).view(len(weight), len(x), -1).transpose(0, 1)
    return (out if bias is None else out + bias[:, None]).contiguous()


def _conv_transpose1d(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sizes, padding: Sizes
) -> Tensor:
    return overlap_add(x.transpose(1, 2) @ weight.flatten(1), bias, weight.shape[2:], stride, padding)


# Each kernel, and the trailing arguments (no dilation, one group, no output padding) that it assumes.
_KERNELS: dict[Callable[..., Any], tuple[Callable[..., Tensor], tuple[Any, ...]]] = {
    F.conv1d: (_conv1d, ((1,), 1)),
    F.conv_transpose1d: (_conv_transpose1d, ((0,), 1, (1,))),
}


class _StreamedWeights(TorchFunctionMode):
    """Reroutes convolutions inside its context and thread; the modules stay as they are."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _KERNELS:
            kernel, plain_arguments = _KERNELS[func]
            if args[5:] == plain_arguments and _worth_streaming(args[1]):
                return kernel(*args[:5])
        return func(*args, **(kwargs or {}))


def _worth_streaming(weight: Tensor) -> bool:
    return weight.dtype == torch.float32 and weight.numel() >= MIN_STREAMED_WEIGHTS
