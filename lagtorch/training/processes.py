"""Training in several processes, as `torchrun` starts them. With one process, everything here does nothing."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, distributed

Value = TypeVar("Value")


def _is_joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def rank() -> int:
    """Give the number of this process among all of them, from 0."""
    return distributed.get_rank() if _is_joined() else int(os.environ.get("RANK", 0))


def count() -> int:
    """Count the processes on all machines."""
    return distributed.get_world_size() if _is_joined() else int(os.environ.get("WORLD_SIZE", 1))


def count_here() -> int:
    """Count the processes on this machine."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def own_device(device: torch.device) -> torch.device:
    """Give each process on a machine a GPU of its own, if the work is for a GPU."""
    is_shared = device.type == "cuda" and count_here() > 1
    return torch.device("cuda", int(os.environ["LOCAL_RANK"])) if is_shared else device


@contextmanager
def joined(device: torch.device) -> Iterator[None]:
    """Connect to the other processes until the block ends, unless the caller has done so."""
    if count() == 1 or _is_joined():
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def from_first(value: Value) -> Value:
    """Give every process the value that the first one has."""
    if count() == 1:
        return value
    holder = [value]
    distributed.broadcast_object_list(holder)
    return holder[0]


def average(tensors: Sequence[Tensor]) -> None:
    """Replace each tensor by its mean over the processes."""
    if count() == 1:
        return
    for tensor in tensors:
        total = tensor.contiguous()
        distributed.all_reduce(total)
        tensor.copy_(total / count())
