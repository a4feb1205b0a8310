"""Large convolutions with 8-bit weights, for inference on a CPU."""

import platform
import warnings
from typing import cast

import torch
from torch import Tensor, nn

from .convolutions import convolve, convolve_transposed

# Smaller layers gain nothing, and they are the ones that touch raw pixels and actions.
MIN_QUANTIZED_WEIGHTS = 1 << 14
_Convolution = nn.Conv1d | nn.Conv2d | nn.ConvTranspose1d


class Int8Convolution(nn.Module):
    """Holds only the packed weights, with a scale for each output. Inputs are quantised on each call."""

    def __init__(self, layer: _Convolution) -> None:
        super().__init__()
        self.bias = layer.bias
        self.geometry = (layer.kernel_size, layer.stride, tuple(map(int, layer.padding)))
        self.convolve = convolve_transposed if layer.transposed else convolve
        weights = layer.weight.detach().flatten(1)
        weights = weights.T.contiguous() if layer.transposed else weights
        scales = (weights.abs().amax(dim=1) / 127).clamp(min=1e-12)
        with warnings.catch_warnings():
            # Deprecated, but its replacement has no kernel for CPUs without VNNI that beats fp32 by much.
            warnings.filterwarnings("ignore", message=".*quantized tensor creation functions")
            quantized = torch.quantize_per_channel(
                weights, scales, torch.zeros_like(scales).long(), 0, torch.qint8
            )
        self.packed = torch.ops.quantized.linear_prepack(quantized, None)
        # x86 sums pairs of products in 16 bits, which full 8-bit inputs could overflow.
        self.seven_bit_inputs = platform.machine().lower() in ("x86_64", "amd64")

    def forward(self, x: Tensor) -> Tensor:
        return self.convolve(self._product, x, self.bias, *self.geometry)

    def _product(self, windows: Tensor) -> Tensor:
        return torch.ops.quantized.linear_dynamic(windows, self.packed, self.seven_bit_inputs)


def quantize_convolutions(model: nn.Module) -> None:
    """Replace the large convolutions in place, one at a time, so that their fp32 weights are freed."""
    if next(model.parameters()).device.type != "cpu":
        raise ValueError("inference_precision=int8 runs on a CPU. Set --policy.device=cpu, or use fp32.")
    names = [
        name
        for name, layer in model.named_modules()
        if isinstance(layer, _Convolution) and layer.weight.numel() >= MIN_QUANTIZED_WEIGHTS
        if not name.endswith("nets")  # a spatial softmax's logits: their error would move the keypoints
    ]
    if not names:
        raise ValueError(
            "inference_precision=int8 needs a U-Net or a ResNet. This network is small: use fp32."
        )
    try:
        for name in names:
            model.set_submodule(name, Int8Convolution(cast(_Convolution, model.get_submodule(name))))
    except (AttributeError, RuntimeError) as error:
        raise ValueError(
            f"This torch has no int8 kernel here ({error}). Use inference_precision=fp32."
        ) from error
