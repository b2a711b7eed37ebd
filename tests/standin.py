"""A stand-in for a GPU. It computes real values on the CPU, and is as strict as CUDA about where tensors are.

Its tensors wrap CPU tensors and claim torch's spare device type. An operation that mixes them with CPU tensors fails,
and so does `.numpy()`. `pytest --stand-in-gpu` runs the whole suite as if the machine had one.
"""

from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from lagtorch import runtime

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("standin")
# Once a device is registered, torch's checkpoints ask it about mixed precision, even for work on the CPU.
torch.standin.get_amp_supported_dtype = lambda: [torch.float16]
DEVICE = torch.device("standin", 0)

# Every operation that would make the host wait for a real GPU, by name. A blocking upload is one of them.
host_waits = Counter()

_FACTORIES = ("arange", "empty", "empty_strided", "eye", "full", "linspace", "ones", "scalar_tensor", "zeros")
_COPIES = (aten.copy_.default, aten._to_copy.default)
# CUDA takes indices from the CPU.
_INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
_WAITING = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default, aten.masked_select.default)


class StandInTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        # The wrapper has no flag for a lazy conjugate.
        tensor.on_cpu = values.resolve_conj().resolve_neg()
        return tensor

    def __repr__(self):
        return f"StandInTensor({self.on_cpu})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert standin:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        _refuse_mixed_devices(operation, args, kwargs)
        leaves_device = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
        fills_cpu_tensor = operation is aten.copy_.default and not isinstance(args[0], cls)
        if leaves_device or fills_cpu_tensor or operation in _WAITING:
            host_waits[str(operation)] += 1
        elif operation is aten.copy_.default:
            _count_upload(*args[1:], **kwargs)
        elif operation in _INDEXING:
            _count_indices(args[1])
        plain_args, plain_kwargs = tree_map_only(cls, lambda tensor: tensor.on_cpu, (args, kwargs))
        if "device" in plain_kwargs:
            plain_kwargs["device"] = "cpu"
        result = operation(*plain_args, **plain_kwargs)
        if leaves_device or fills_cpu_tensor:
            return result
        return return_and_correct_aliasing(operation, args, kwargs, tree_map_only(torch.Tensor, cls, result))


def _refuse_mixed_devices(operation, args, kwargs):
    if operation in _COPIES:
        return
    checked = (args[0], *args[2:]) if operation in _INDEXING else (args, kwargs)
    for leaf in tree_leaves(checked):
        if isinstance(leaf, torch.Tensor) and not isinstance(leaf, StandInTensor) and leaf.ndim:
            raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got standin:0 and cpu.")


def _count_upload(source, non_blocking=False):
    if not isinstance(source, StandInTensor) and not non_blocking:
        host_waits["upload"] += 1


def _count_indices(indices):
    """Indices on the CPU are uploaded first. The host must learn how many entries a mask on the device selects."""
    for index in indices:
        if isinstance(index, StandInTensor) and index.dtype == torch.bool:
            host_waits["mask"] += 1
        elif index is not None and index.ndim:
            _count_upload(index)


def _make(operation, *args, **kwargs):
    return StandInTensor(operation(*args, **kwargs | {"device": "cpu"}))


def _copy_from(source, target, non_blocking=False):
    _count_upload(source, non_blocking)
    target.on_cpu.copy_(source)
    return target


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _name in _FACTORIES:
    for _overload in getattr(aten, _name).overloads():
        _operation = getattr(getattr(aten, _name), _overload)
        if any(argument.name == "device" for argument in _operation._schema.arguments):
            _library.impl(_operation, partial(_make, _operation), "PrivateUse1")


@contextmanager
def stand_in_gpu():
    """Inside, lagtorch finds one GPU, and `device="cuda"` means the stand-in."""
    # Autograd has no thread for a device that was registered after its first use.
    with mock.patch.object(runtime, "gpus", lambda: [DEVICE]), torch.autograd.set_multithreading_enabled(False):
        yield DEVICE
