"""The tuned CPU path: ONNX Runtime runs a policy's large networks, and torch does the rest."""

import ctypes
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ..networks import FlowModel
from .convolutions import large_convolutions

logger = logging.getLogger(__name__)

# Below this size, seconds of conversion at each start buy only a few milliseconds a plan.
_LEAST_WEIGHTS = 20_000_000
_SAMPLED_WEIGHTS = 32  # of each tensor
_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft


class Shortcut:
    """Stands in for a module's forward pass, wherever that gives the module's own answer."""

    def __init__(self, module: nn.Module, example: tuple[Tensor, ...], int8: bool) -> None:
        from .session import open_session  # ONNX takes seconds to import

        self.session = open_session(module, example, int8)
        self._names = [node.name for node in self.session.get_inputs()]
        self._weights = _weights_stamp(module)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of the policy has weights of its own, and runs them in torch

    def applies(self, module: nn.Module, x: Tensor) -> bool:
        return (
            not (module.training or torch.is_grad_enabled() or torch.compiler.is_compiling())
            and x.device.type == "cpu"
            and _weights_stamp(module) == self._weights
        )

    def __call__(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        feed = {name: x.float().contiguous().numpy() for name, x in zip(self._names, inputs, strict=True)}
        if pause := _openmp_pause():
            pause(_SOFT_PAUSE)
        outputs = tuple(map(torch.from_numpy, self.session.run(None, feed)))
        return outputs if len(outputs) > 1 else outputs[0]


def start_engine(model: FlowModel) -> None:
    """Give the U-Net and each ResNet the shortcut that the config asks for, in place of any they have."""
    config = model.config
    int8, is_cpu = config.inference_precision == "int8", model.velocity_updates.device.type == "cpu"
    is_required = int8 or config.use_onnx_runtime
    if is_required and not is_cpu:
        flag = "inference_precision=int8" if int8 else "use_onnx_runtime"
        raise ValueError(f"{flag} runs on a CPU. Set --policy.device=cpu, or leave it out.")
    networks = model.large_networks()
    if int8 and not networks:
        raise ValueError(
            "inference_precision=int8 needs a U-Net or a ResNet. This network is small: use fp32."
        )
    if int8 and model.encoder.resnets():
        logger.info("A ResNet stays in fp32, which ONNX Runtime runs as fast as int8.")
    if int8 and config.backbone == "unet" and not has_int8_layers(model):
        logger.warning("This U-Net has no layer large enough for int8, so it runs in fp32.")
    may_choose = config.use_onnx_runtime is None and is_cpu and not config.compile_model
    stop_engine(model)
    is_large = any(
        sum(tensor.numel() for tensor in _tensors(module)) >= _LEAST_WEIGHTS for module in networks
    )
    if not networks or not (is_required or (may_choose and is_large)):
        return
    logger.info("Converting the policy for ONNX Runtime, in %s.", config.inference_precision)
    examples = _example_inputs(model, networks)
    try:
        for module in networks:
            module.__dict__["shortcut"] = Shortcut(module, examples[module], int8)
    except Exception as error:
        if is_required:
            raise
        logger.warning("The policy runs in torch, which is slower: ONNX Runtime failed with %s", error)


def stop_engine(model: FlowModel) -> None:
    for module in model.large_networks():
        module.__dict__.pop("shortcut", None)


@contextmanager
def in_torch(model: FlowModel) -> Iterator[None]:
    """Set the engine aside for a while."""
    shortcuts = {module: module.__dict__.pop("shortcut", None) for module in model.large_networks()}
    try:
        yield
    finally:
        for module, shortcut in shortcuts.items():
            if shortcut:
                module.__dict__["shortcut"] = shortcut


def has_int8_layers(model: FlowModel) -> bool:
    return bool(large_convolutions(model.backbone))


@torch.no_grad()
def _example_inputs(model: FlowModel, modules: list[nn.Module]) -> dict[nn.Module, tuple[Tensor, ...]]:
    """What each module is called with. Two rows, since a trace takes a size of one for a constant."""
    examples: dict[nn.Module, tuple[Tensor, ...]] = {}
    hooks = [module.register_forward_pre_hook(examples.__setitem__) for module in modules]
    cond = model.encoder(model.blank_history(rows=2))
    model.field(cond.new_zeros(2, *model.chunk_shape), cond.new_zeros(2), cond)
    for hook in hooks:
        hook.remove()
    return examples


@cache
def _openmp_pause() -> Callable[[int], int] | None:
    """After each operation torch's threads spin for milliseconds, on the cores that ONNX Runtime needs."""
    try:
        return ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
    except (AttributeError, OSError):
        return None


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _weights_stamp(module: nn.Module) -> tuple[list[tuple[int, int]], list[float]]:
    """It changes when a weight is loaded, averaged or moved.

    Torch does not count a write through `.data` or under `inference_mode`, so it also holds values from
    across each tensor. Reading them all would take as long as the plan.
    """
    tensors = [tensor.detach() for tensor in _tensors(module) if tensor.numel()]
    marks = [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]
    return marks, torch.cat([_sample(tensor) for tensor in tensors]).tolist()


def _sample(tensor: Tensor) -> Tensor:
    """A view, whatever the order of its memory. An odd step visits every tap and channel in turn."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    step = last // _SAMPLED_WEIGHTS | 1
    return tensor.as_strided((last // step + 1,), (step,))
