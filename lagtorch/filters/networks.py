"""A filter may be a torch module or hold some. Each run works on copies with its own device and dtype."""

import copy
import inspect

import torch
from torch import Tensor, nn

from lagtorch.filters.base import AnyFilter
from lagtorch.filters.plugins import as_filter, is_built_in, users_filter


def copy_for_run(filter: AnyFilter, device: torch.device, dtype: torch.dtype) -> AnyFilter:
    """Copy a filter shallowly, and the torch modules that it is or holds to the device and dtype, in eval mode."""
    if is_built_in(filter) and not isinstance(filter, nn.Module):
        return copy.copy(filter)
    original = users_filter(filter)
    copied = _place(original, device, dtype, {}) if isinstance(original, nn.Module) else copy.copy(original)
    memo: dict[int, object] = {}
    for name, value in inspect.getmembers_static(copied):
        if not name.startswith("__") and name != "_modules" and _modules_in(value):
            vars(copied)[name] = _place(value, device, dtype, memo)
    return as_filter(copied)


def move_in_place(module: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
    """Do as `module.to(device, dtype)` does, but keep complex weights complex."""
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data = tensor.data.to(device, _in_precision(tensor, dtype))


def _in_precision(tensor: Tensor, dtype: torch.dtype) -> torch.dtype | None:
    if tensor.is_complex():
        return dtype.to_complex()
    return dtype if tensor.is_floating_point() else None


def count_weights(filter: AnyFilter) -> int:
    """Count the parameters of the torch modules that a filter is or holds."""
    modules = _modules_in(users_filter(filter))
    return sum(weights.numel() for module in modules for weights in module.parameters())


def _modules_in(value: object, depth: int = 3) -> list[nn.Module]:
    """Look into containers and plain objects, a few levels deep."""
    if isinstance(value, nn.Module):
        return [value]
    if not depth or isinstance(value, type) or inspect.ismodule(value) or inspect.isroutine(value):
        return []
    if isinstance(value, dict):
        value = list(value.values())
    inside = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return [module for item in inside for module in _modules_in(item, depth - 1)]


def _place(value: object, device: torch.device, dtype: torch.dtype, memo: dict[int, object]) -> object:
    """Copy a value with its modules converted. Gradients still reach the user's own parameters.

    `memo` is that of `copy.deepcopy`: it maps the id of an object to what takes its place in the copy.
    """
    for module in _modules_in(value):
        for tensor in (*module.parameters(), *module.buffers()):
            wanted = _in_precision(tensor, dtype)
            if tensor.requires_grad and torch.is_grad_enabled():
                memo.setdefault(id(tensor), tensor.to(device, wanted))
            else:
                converted = tensor.detach().to(device, wanted, copy=True)
                is_weight = isinstance(tensor, nn.Parameter)
                memo.setdefault(id(tensor), nn.Parameter(converted, tensor.requires_grad) if is_weight else converted)
        # Other attributes are shared, as in any shallow copy.
        for part in module.modules():
            for name, attribute in vars(part).items():
                if not name.startswith("_") and not inspect.ismethod(attribute) and not _modules_in(attribute):
                    memo.setdefault(id(attribute), attribute)
    placed = copy.deepcopy(value, memo)
    for module in _modules_in(placed):
        module.eval()
    return placed
