"""What this process has: its libraries, and the cores and memory that its container and its Slurm job allow."""

import os
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import joblib
import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_MEGABYTE = 2**20


def package_version(name: str) -> str:
    """Give the version of an installed package. That of a checkout which was never installed is "unknown"."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


def available_cores() -> int:
    """Count the cores that this process may use: within its affinity, its container's quota and its Slurm job."""
    cores = joblib.cpu_count()
    return min(cores, _slurm("CPUS_PER_TASK") or cores)


def threads_for(threads: int | str, jobs: int = 1) -> int:
    """Give the threads of one job. With "auto", the `jobs` that run at once divide the cores among them."""
    return max(1, available_cores() // jobs) if threads == "auto" else int(threads)


def available_memory(device: str = "cpu") -> float:
    """Find how much more memory this process can take.

    Args:
        device: "cpu", or a CUDA device such as "cuda:0".

    Returns:
        Bytes. On the CPU, the least that the machine, the Slurm job and any enclosing control group leave.
    """
    if device.startswith("cuda"):
        import torch

        # What torch has cached but does not use is free for this process.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return float(torch.cuda.mem_get_info(device)[0] + cached)
    room = [psutil.virtual_memory().available, *_room_in_cgroups()]
    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cores:
        room.append(megabytes * _MEGABYTE - psutil.Process().memory_info().rss)
    return float(max(min(room), 0))


def _slurm(name: str) -> int:
    """Read a number from a Slurm job's environment. Zero stands for no limit, as it does in Slurm."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdigit() else 0


def _room_in_cgroups() -> Iterator[int]:
    """Yield what is left in this process's control group and in each group above it, for versions 1 and 2."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []:
        _, controllers, group = line.split(":", 2)
        path = Path(group.lstrip("/"))
        for level in (path, *path.parents):
            # A group with no limit holds the word "max", and a container hides the groups above it.
            with suppress(OSError, ValueError):
                if not controllers:
                    yield _room(_CGROUPS / level, "memory.max", "anon")
                elif "memory" in controllers.split(","):
                    yield _room(_CGROUPS / "memory" / level, "memory.limit_in_bytes", "total_rss")


def _room(group: Path, limit_file: str, usage_key: str) -> int:
    """Subtract what the group's processes hold from its limit. Cached files do not count, as the kernel drops them."""
    limit = int((group / limit_file).read_text())
    statistics = group / "memory.stat"
    usage = dict(line.split() for line in statistics.read_text().splitlines()) if statistics.exists() else {}
    return limit - int(usage.get(usage_key, psutil.Process().memory_info().rss))
