"""The U-Net's convolutions as matrix products, whose weights ONNX Runtime packs once."""

from typing import Any

import torch
from onnx.defs import OpSchema
from onnxscript.values import Op, Opset
from torch import Tensor, nn

from .convolutions import replace_convolutions

# x86 sums pairs of products in 16 bits, which full 8-bit weights could overflow.
_LARGEST_WEIGHT = 63
_INPUTS = {"A": "tensor(float)", "B": "tensor(int8)", "b_scale": "tensor(float)"}


def use_products(module: nn.Module, int8: bool) -> int:
    """Returns how many layers it replaced."""
    return replace_convolutions(module, _Int8Product if int8 else _Product)


class _Product(nn.Module):
    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.weights = nn.Buffer(weights.T.contiguous())

    def forward(self, windows: Tensor) -> Tensor:
        return windows @ self.weights


class _Int8Product(nn.Module):
    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.scales = nn.Buffer((weights.abs().amax(dim=1) / _LARGEST_WEIGHT).clamp(min=1e-12))
        self.weights = nn.Buffer((weights.T / self.scales).round().to(torch.int8).contiguous())

    def forward(self, windows: Tensor) -> Tensor:
        return torch.ops.adaflow.int8_product(windows, self.weights, self.scales)


@torch.library.custom_op("adaflow::int8_product", mutates_args=())
def _int8_product(windows: Tensor, weights: Tensor, scales: Tensor) -> Tensor:
    return windows @ weights.float() * scales


@_int8_product.register_fake
def _shape_only(windows: Tensor, weights: Tensor, scales: Tensor) -> Tensor:
    return windows.new_empty(windows.shape[0], len(scales))


def _in_onnx_runtime(windows: Any, weights: Any, scales: Any) -> Any:
    # Its schema is not in ONNX's own registry, so it is given here.
    inputs = [OpSchema.FormalParameter(name, kind) for name, kind in _INPUTS.items()]
    output = OpSchema.FormalParameter("Y", "tensor(float)")
    schema = OpSchema("DynamicQuantizeMatMul", "com.microsoft", 1, inputs=inputs, outputs=[output])
    return Op(Opset(schema.domain, 1), schema.name, schema)(windows, weights, scales)


TRANSLATIONS: dict[Any, Any] = {torch.ops.adaflow.int8_product.default: _in_onnx_runtime}
