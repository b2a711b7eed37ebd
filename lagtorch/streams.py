"""Named random streams. Nothing draws from a global generator."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.kernels.noise import normal

KeyMaker = Callable[[str], np.uint64]


def _key_maker(prefix: str) -> KeyMaker:
    """The function keeps the prefix only inside a hash, so whoever holds it cannot read the seed from it."""
    begun = hashlib.blake2b(prefix.encode(), digest_size=8)

    def make_key(purpose: str) -> np.uint64:
        digest = begun.copy()
        digest.update(purpose.encode())
        return np.uint64(int.from_bytes(digest.digest(), "little"))

    return make_key


def stream_key(seed: int, purpose: str) -> np.uint64:
    """Give the key of the stream that a seed has for this purpose."""
    return _key_maker(f"{seed}/")(purpose)


@dataclass(frozen=True)
class Streams:
    """A filter's noise for a batch of runs. A run's draws do not depend on the batch, the device or the back end."""

    _key_makers: tuple[KeyMaker, ...]
    device: torch.device
    dtype: torch.dtype

    @classmethod
    def for_seeds(cls, seeds: Sequence[int], device: torch.device, dtype: torch.dtype) -> Self:
        """Make the streams of these seeds. Whatever a filter calls its own, they are never those of the truth."""
        return cls(tuple(_key_maker(f"{seed}/filter/") for seed in seeds), device, dtype)

    def select(self, runs: slice) -> Self:
        """Take the streams of some runs of the batch."""
        return replace(self, _key_makers=self._key_makers[runs])

    def keys(self, purpose: str) -> list[np.uint64]:
        """Give each run's key for this purpose, as kernels take it."""
        return [make_key(purpose) for make_key in self._key_makers]

    def by_step(self, purpose: str, shape: Sequence[int], start: int, stop: int) -> Tensor:
        """Draw standard normals for each step from `start` to `stop`: `[steps, B, *shape]`."""
        keys = self.keys(purpose)
        draws = torch.empty(stop - start, len(keys), math.prod(shape), dtype=self.dtype, device="cpu")
        for run, key in enumerate(keys):
            draws[:, run] = torch.from_numpy(normal(key, start, stop, math.prod(shape)))
        return upload(draws.reshape(*draws.shape[:2], *shape), self.device)

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """Draw standard normals, `[B, *shape]`. The same purpose gives the same numbers."""
        return self.by_step(purpose, shape, 0, 1)[0]
