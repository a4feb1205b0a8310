"""Large convolutions with 8-bit weights, for inference on a CPU."""

import platform
import warnings

import torch
from torch import Tensor, nn

from .convolutions import replace_convolutions

# Smaller layers gain nothing, and they are the ones that touch raw pixels and actions.
MIN_QUANTIZED_WEIGHTS = 1 << 14
# x86 sums pairs of products in 16 bits, which full 8-bit inputs could overflow.
_SEVEN_BIT_INPUTS = platform.machine().lower() in ("x86_64", "amd64")


class Int8Product(nn.Module):
    """Holds only the packed weights, with a scale for each output. Inputs are quantised on each call."""

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        scales = (weights.abs().amax(dim=1) / 127).clamp(min=1e-12)
        zeros = torch.zeros_like(scales).long()
        with warnings.catch_warnings():
            # Deprecated, but on a CPU without VNNI torch's newer int8 kernels take twice as long.
            warnings.filterwarnings("ignore", message=".*quantized tensor creation functions")
            quantized = torch.quantize_per_channel(weights.contiguous(), scales, zeros, 0, torch.qint8)
        self.packed = torch.ops.quantized.linear_prepack(quantized, None)

    def forward(self, windows: Tensor) -> Tensor:
        return torch.ops.quantized.linear_dynamic(windows, self.packed, _SEVEN_BIT_INPUTS)


def quantize_convolutions(model: nn.Module) -> None:
    if next(model.parameters()).device.type != "cpu":
        raise ValueError("inference_precision=int8 runs on a CPU. Set --policy.device=cpu, or use fp32.")
    try:
        replaced = replace_convolutions(model, Int8Product, MIN_QUANTIZED_WEIGHTS)
    except (AttributeError, RuntimeError) as error:
        raise ValueError(
            f"This torch has no int8 kernel here ({error}). Use inference_precision=fp32."
        ) from error
    if not replaced:
        raise ValueError(
            "inference_precision=int8 needs a U-Net or a ResNet. This network is small: use fp32."
        )
