"""Where and how a run computes: device, precision, back end and threads."""

import copy
import re
from dataclasses import dataclass
from typing import Self, TypedDict

import torch

from lagtorch.errors import LagtorchError, require_choice, require_count
from lagtorch.machine import threads_for

BACKENDS = ("auto", "torch", "compile", "fused")
DTYPES = {"float64": torch.float64, "float32": torch.float32}


class RuntimeKeywords(TypedDict, total=False):
    """The arguments of `Runtime`, as the public functions take them."""

    device: str
    dtype: str
    backend: str
    threads: int | str


def gpus() -> list[torch.device]:
    """List the CUDA devices that this process can use."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [torch.device("cuda", index) for index in range(count)]


def _choose_device(device: str, backend: str) -> torch.device:
    """With `auto` this is the CPU, which a filter leaves only if it has enough work for a GPU."""
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise LagtorchError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.")
    if device in ("auto", "cpu"):
        return torch.device("cpu")
    index = torch.device(device).index or 0
    if not gpus():
        raise LagtorchError(f"device={device} needs CUDA, and this PyTorch finds none. Use device=cpu.")
    if index >= len(gpus()):
        raise LagtorchError(f"There is no {device}: CUDA has {len(gpus())} device(s), from cuda:0.")
    if backend == "fused":
        raise LagtorchError("backend=fused runs on the CPU only. Use backend=torch or compile with CUDA.")
    return gpus()[index]


@dataclass(init=False)
class Runtime:
    """The checked settings of a run.

    Attributes:
        device: Where filters run.
        spare_gpu: With `device=auto`, the GPU that a filter may move to if its steps are large enough.
        dtype: The filters' precision.
        backend: "fused", "torch" or "compile". A filter that cannot use it runs on torch.
        threads: The number of cores to use.
    """

    device: torch.device
    spare_gpu: torch.device | None
    dtype: torch.dtype
    backend: str
    threads: int

    def __init__(
        self, device: str = "auto", dtype: str = "float64", backend: str = "auto", threads: int | str = "auto"
    ) -> None:
        require_choice("dtype", dtype, DTYPES)
        require_choice("backend", backend, BACKENDS)
        if threads != "auto":
            require_count("threads", threads)
        self.device = _choose_device(device, backend)
        may_move = device == "auto" and backend != "fused"
        self.spare_gpu = gpus()[0] if may_move and gpus() else None
        self.dtype = DTYPES[dtype]
        self.backend = backend if backend != "auto" else "fused" if self.device.type == "cpu" else "torch"
        self.threads = threads_for(threads)

    def on(self, device: torch.device, backend: str | None = None) -> Self:
        """Settle the device, and perhaps the back end. Kernels run on the CPU only."""
        settled = copy.copy(self)
        settled.device = device
        settled.spare_gpu = None
        settled.backend = backend or self.backend
        if settled.backend == "fused" and device.type != "cpu":
            settled.backend = "torch"
        return settled
