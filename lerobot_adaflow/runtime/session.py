"""From a torch module to an ONNX Runtime session, in memory."""

import warnings
from copy import deepcopy

import onnxruntime
import torch
from onnxscript import ir
from torch import Tensor, nn

from .products import TRANSLATIONS, use_products

# Larger weights are handed over as they lie, since a serialised graph would copy them twice.
_MOST_INLINE_BYTES = 1 << 16


def convert(module: nn.Module, example: tuple[Tensor, ...], int8: bool) -> ir.Model:
    """The module's graph, for any batch size."""
    module = deepcopy(module, memo={id(weight): weight for weight in module.parameters()})
    use_products(module, int8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporter's own deprecations, which no user can act on
        program = torch.onnx.export(
            module.eval(),
            tuple(x.float().contiguous() for x in example),
            dynamo=True,
            dynamic_shapes=[{0: torch.export.Dim.DYNAMIC} for _ in example],
            custom_translation_table=TRANSLATIONS,
            verbose=False,
        )
    assert program is not None
    return program.model


def open_session(module: nn.Module, example: tuple[Tensor, ...], int8: bool) -> onnxruntime.InferenceSession:
    model, weights = convert(module, example, int8), {}
    for name, value in model.graph.initializers.items():
        if (tensor := value.const_value) is not None and tensor.nbytes > _MOST_INLINE_BYTES:
            weights[name] = onnxruntime.OrtValue.ortvalue_from_numpy(tensor.numpy())
            value.const_value = ir.ExternalTensor(
                "in_memory", 0, tensor.nbytes, tensor.dtype, shape=ir.Shape(tensor.shape.numpy()), name=name
            )
    options = onnxruntime.SessionOptions()
    options.add_external_initializers(list(weights), list(weights.values()))
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # torch needs the cores back
    graph = ir.to_proto(model).SerializeToString()
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
