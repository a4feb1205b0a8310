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

from .convolutions import Sizes, convolve, convolve_transposed

# Below this size the weights sit in the cache, and torch's own kernel has less overhead.
MIN_STREAMED_WEIGHTS = 1 << 16
# On larger feature maps arithmetic is the cost, and a direct convolution does it better.
_MOST_IMAGE_POSITIONS = 128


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


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sizes, padding: Sizes) -> Tensor:
    flat = weight.flatten(1)
    return convolve(lambda windows: _stream(flat, windows).T, x, bias, weight.shape[2:], stride, padding)


def _convolve_transposed(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sizes, padding: Sizes
) -> Tensor:
    flat = weight.flatten(1)
    return convolve_transposed(lambda inputs: inputs @ flat, x, bias, weight.shape[2:], stride, padding)


# Each kernel, and the trailing arguments (no dilation, one group, no output padding) that it assumes.
_KERNELS: dict[Callable[..., Any], tuple[Callable[..., Tensor], tuple[Any, ...]]] = {
    F.conv1d: (_convolve, ((1,), 1)),
    F.conv2d: (_convolve, ((1, 1), 1)),
    F.conv_transpose1d: (_convolve_transposed, ((0,), 1, (1,))),
}


class _StreamedWeights(TorchFunctionMode):
    """Reroutes convolutions inside its context and thread; the modules stay as they are."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _KERNELS:
            kernel, plain_arguments = _KERNELS[func]
            if args[5:] == plain_arguments and _worth_streaming(*args[:2]):
                return kernel(*args[:5])
        return func(*args, **(kwargs or {}))


def _worth_streaming(x: Tensor, weight: Tensor) -> bool:
    few_positions = x.ndim == 3 or x[:, 0].numel() <= _MOST_IMAGE_POSITIONS
    return weight.dtype == torch.float32 and weight.numel() >= MIN_STREAMED_WEIGHTS and few_positions
