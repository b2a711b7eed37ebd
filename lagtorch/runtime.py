"""Where and how a run computes: device, precision, back end and threads."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import torch

from lagtorch.config.settings import RuntimeSettings
from lagtorch.errors import LagtorchError
from lagtorch.machine import threads_for


def gpus() -> list[torch.device]:
    """List the CUDA devices that this process can use."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [torch.device("cuda", index) for index in range(count)]


def _choose_device(device: str, backend: str) -> torch.device:
    """With `auto` this is the CPU, which a filter leaves only if it has enough work for a GPU."""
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
    """What the `RuntimeSettings` come to on this machine. It takes the same arguments as they do.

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

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        asked = RuntimeSettings(*arguments, **keywords)
        self.device = _choose_device(asked.device, asked.backend)
        may_move = asked.device == "auto" and asked.backend != "fused"
        self.spare_gpu = gpus()[0] if may_move and gpus() else None
        self.dtype = getattr(torch, asked.dtype)
        usual_backend = "fused" if self.device.type == "cpu" else "torch"
        self.backend = usual_backend if asked.backend == "auto" else asked.backend
        self.threads = threads_for(asked.threads)

    def on(self, device: torch.device, backend: str | None = None) -> Self:
        """Settle the device, and perhaps the back end. Kernels run on the CPU only."""
        settled = copy.copy(self)
        settled.device = device
        settled.spare_gpu = None
        settled.backend = backend or self.backend
        if settled.backend == "fused" and device.type != "cpu":
            settled.backend = "torch"
        return settled
