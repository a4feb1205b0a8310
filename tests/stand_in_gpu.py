"""A torch device that computes on the CPU, and refuses what CUDA or MPS would. It stays for the process."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("gpu")
torch.gpu.get_amp_supported_dtype = lambda: [torch.bfloat16]
torch.gpu.get_rng_state = lambda *_: torch.get_rng_state()
torch.gpu.set_rng_state = lambda state, *_: torch.set_rng_state(state)
torch.autograd.set_multithreading_enabled(False)

INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
COMPOSITE = "CompositeImplicitAutograd"
TRANSFERS = (aten.copy_, aten._to_copy)


class Misplaced(Exception):
    pass


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise Misplaced("MPS has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device="gpu:0", **layout)
        tensor.values_on_cpu = values
        return tensor

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return run(operator, args, kwargs or {})


class Gpu(TorchDispatchMode):
    """Within it, factories such as `torch.zeros` take `device="gpu"`."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return run(operator, args, kwargs or {})


def on_cpu(value):
    return value.values_on_cpu if isinstance(value, OnGpu) else value


def require_one_device(operator, args, kwargs, tensors):
    indices = args[1] if operator.overloadpacket in INDEXING and isinstance(args[0], OnGpu) else ()
    strays = [t for t in tensors if t.ndim and not isinstance(t, OnGpu) and all(t is not i for i in indices)]
    if (strays and operator.overloadpacket not in TRANSFERS) or kwargs.get("generator"):
        raise Misplaced(f"{operator} got tensors or a generator from two devices.")


def run(operator, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    reads_gpu, device = any(isinstance(tensor, OnGpu) for tensor in tensors), kwargs.get("device")
    writes_gpu = device.type == "gpu" if device else reads_gpu
    if not (reads_gpu or writes_gpu):
        return operator(*args, **kwargs)
    is_composite = torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), COMPOSITE)
    if operator.overloadpacket is aten.to or (is_composite and not operator.is_view):
        with Gpu():
            return operator.decompose(*args, **kwargs)
    require_one_device(operator, args, kwargs, tensors)
    kwargs = kwargs | ({"device": torch.device("cpu")} if device else {})
    changed = {id(on_cpu(tensor)): tensor for tensor in tensors if operator._schema.is_mutable}

    def placed(result):
        if (own := changed.get(id(result))) is not None:
            if (own.shape, own.stride()) != (result.shape, result.stride()):
                with torch.utils._mode_utils.no_dispatch():
                    own.as_strided_(result.shape, result.stride(), result.storage_offset())
            return own
        is_inference = args[0].is_inference() if operator.is_view else result.is_inference()
        with torch.inference_mode(is_inference):
            return OnGpu(result) if writes_gpu else result

    return tree_map_only(torch.Tensor, placed, operator(*tree_map(on_cpu, args), **tree_map(on_cpu, kwargs)))


# `torch.tensor(..., device=...)` does not pass through a dispatch mode.
kernels = torch.library.Library("aten", "IMPL")
for name, kernel in {
    "empty.memory_format": lambda size, dtype=None, **_: OnGpu(torch.empty(size, dtype=dtype)),
    "empty_strided": lambda *layout, dtype=None, **_: OnGpu(torch.empty_strided(*layout, dtype=dtype)),
    "_copy_from": lambda source, target, *_: (on_cpu(target).copy_(on_cpu(source)), target)[1],
}.items():
    kernels.impl(name, kernel, "PrivateUse1")
