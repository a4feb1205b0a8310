"""The candidates for the CPU engine, on the default encoder's network and on the 251M U-Net.

OpenVINO is timed where it is installed. The results are in docs/results/speed.md.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lerobot.configs import FeatureType, PolicyFeature
from onnxscript import ir
from torch import Tensor, nn

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.evaluation.timing import time_calls
from lerobot_adaflow.runtime.engine import Shortcut
from lerobot_adaflow.runtime.session import convert

Inputs = tuple[Tensor, ...]
_SECONDS = 2


def _openvino(module: nn.Module, example: Inputs, precision: str) -> Callable[..., Any]:
    import openvino

    with tempfile.TemporaryDirectory() as folder:
        ir.save(convert(module, example, int8=False), Path(folder, "model.onnx"), external_data="weights")
        core = openvino.Core()
        model = core.read_model(Path(folder, "model.onnx"))
        model.reshape({port: [1, *x.shape[1:]] for port, x in zip(model.inputs, example, strict=True)})
        settings = {"INFERENCE_PRECISION_HINT": precision, "INFERENCE_NUM_THREADS": torch.get_num_threads()}
        compiled = core.compile_model(model, "CPU", settings)
    return lambda *inputs: compiled([x.numpy() for x in inputs])


def _frozen(module: nn.Module, example: Inputs) -> Callable[..., Any]:
    return torch.compile(module, options={"freezing": True, "freezing_discard_parameters": False})


_CANDIDATES: dict[str, Callable[[nn.Module, Inputs], Callable[..., Any]]] = {
    "torch": lambda module, _: module,
    "torch, bf16": lambda module, _: torch.autocast("cpu", torch.bfloat16)(module),
    "ONNX Runtime": partial(Shortcut, int8=False),
    "ONNX Runtime, int8": partial(Shortcut, int8=True),
    "OpenVINO": partial(_openvino, precision="f32"),
    "OpenVINO, bf16": partial(_openvino, precision="bf16"),
    "torch, compiled": _frozen,
}


@torch.no_grad()
def main() -> None:
    config = AdaFlowConfig(
        input_features={"observation.image": PolicyFeature(FeatureType.VISUAL, (3, 120, 160))},
        output_features={"action": PolicyFeature(FeatureType.ACTION, (2,))},
        device="cpu",
        backbone="unet",
    )
    model = AdaFlowPolicy(config).eval().model
    frames = torch.randn(2, 3, 120, 160).contiguous(memory_format=torch.channels_last)
    flow = (torch.randn(2, *model.chunk_shape), torch.zeros(2), torch.randn(2, model.encoder.output_dim))
    for network, module, example in zip(
        ("trunk", "U-Net"), model.large_networks(), ((frames,), flow), strict=True
    ):
        for name, build in _CANDIDATES.items():
            if network == "trunk" and "int8" in name:  # the engine rounds only the U-Net
                continue
            try:
                call = partial(build(module, example), *(x[:1] for x in example))
                print(f"{network}, {name}: {time_calls(call, _SECONDS).median_ms:.1f} ms", flush=True)
            except Exception as error:  # a missing package or compiler shouldn't cost the other rows
                print(f"{network}, {name}: left out, {error}", flush=True)
            call = None  # frees a gigabyte


if __name__ == "__main__":
    main()
