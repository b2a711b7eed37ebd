"""Where and how a run computes: device, precision, back end and threads."""

import os
import re
from dataclasses import dataclass

import torch

from lagtorch.errors import LagtorchError, require_choice, require_count

BACKENDS = ("auto", "torch", "compile", "fused")
DTYPES = {"float64": torch.float64, "float32": torch.float32}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _choose_device(device: str, backend: str) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if backend != "fused" and torch.cuda.is_available() else "cpu")
    if not isinstance(device, str) or not re.fullmatch(r"cpu|cuda(:\d+)?", device):
        raise LagtorchError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.")
    chosen = torch.device(device)
    if chosen.type == "cuda":
        if not torch.cuda.is_available():
            raise LagtorchError(f"device={device} needs CUDA, and this PyTorch finds none. Use device=cpu.")
        if (chosen.index or 0) >= torch.cuda.device_count():
            raise LagtorchError(f"There is no {device}: CUDA has {torch.cuda.device_count()} device(s), from cuda:0.")
        if backend == "fused":
            raise LagtorchError("backend=fused runs on the CPU only. Use backend=torch or compile with CUDA.")
    return chosen


@dataclass(init=False)
class Runtime:
    """The settings with every `auto` resolved."""

    device: torch.device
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
        self.dtype = DTYPES[dtype]
        self.backend = backend if backend != "auto" else "fused" if self.device.type == "cpu" else "torch"
        self.threads = available_cores() if threads == "auto" else int(threads)

    def describe(self) -> dict[str, str | int]:
        dtype = str(self.dtype).removeprefix("torch.")
        return {"device": str(self.device), "dtype": dtype, "backend": self.backend, "threads": self.threads}
