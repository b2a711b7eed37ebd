"""Keeps tensors on the device that they are meant for, and moves them there without a wait."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Set aside the caller's `torch.set_default_device`. It is a decorator too.

    Tracks, truths and scores belong on the CPU, and whatever belongs to a filter names its device.
    """
    # Any choice of a default slows every torch call, so none is made where none is needed.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy a CPU tensor to a device. A plain `to` would wait until a GPU has done all that it was asked to do."""
    converted = tensor.to(dtype or tensor.dtype)
    # CUDA copies in the background only from pinned memory. torch keeps that memory until the copy is done.
    source = converted.pin_memory() if device.type == "cuda" and converted.is_cpu else converted
    return source.to(device, non_blocking=source.is_cpu)
