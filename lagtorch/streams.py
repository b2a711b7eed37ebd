"""Named random streams. Nothing draws from a global generator."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lagtorch.kernels.noise import normal


def stream_key(seed: int, purpose: str) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@dataclass(frozen=True)
class Streams:
    """A filter's noise for a batch of seeds. A seed's draws do not depend on the batch, device or back end."""

    seeds: Sequence[int]
    device: torch.device
    dtype: torch.dtype

    def keys(self, purpose: str) -> list[np.uint64]:
        # The prefix keeps a filter off the truth's streams, whatever it calls its own.
        return [stream_key(seed, f"filter/{purpose}") for seed in self.seeds]

    def by_step(self, purpose: str, shape: Sequence[int], start: int, stop: int) -> Tensor:
        """Standard normals for each step from `start` to `stop`: [steps, batch, *shape]."""
        draws = torch.empty(stop - start, len(self.seeds), math.prod(shape), dtype=self.dtype)
        for run, key in enumerate(self.keys(purpose)):
            draws[:, run] = torch.from_numpy(normal(key, start, stop, math.prod(shape)))
        return draws.reshape(*draws.shape[:2], *shape).to(self.device)

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """Standard normals, [batch, *shape]. The same purpose gives the same numbers."""
        return self.by_step(purpose, shape, 0, 1)[0]
