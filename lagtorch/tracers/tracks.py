"""Tracks on the periodic square."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.kernels.observe import Record


def as_numbers(name: str, values: Any) -> Tensor:
    """A float64 CPU tensor, on the same memory where that is possible."""
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64)
    try:
        filled = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
        return torch.from_numpy(np.require(filled, np.float64, ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise LagtorchError(f"{name} must be an array of numbers: {error}.") from None


class Tracks:
    """Where L tracers were at N + 1 times, for a batch of B runs that share the times.

    `positions` is [B, N + 1, L, 2] or [N + 1, L, 2], in NumPy or torch, wrapped into the square or not. A position that
    is NaN, or false in `mask` [..., N + 1, L], is missing, and a step counts only if both its ends are there. `noise`
    is the tracers' own sigma_x. With `midpoint`, the velocity of a step is taken halfway along it, not at its start,
    which suits long steps.

    Tracks stay on the CPU in float64, since short steps are small differences of large positions.
    """

    def __init__(
        self, times: Any, positions: Any, noise: float = 0.25, mask: Any = None, midpoint: bool = False
    ) -> None:
        require_positive("The tracer noise", noise)
        self.noise, self.midpoint = float(noise), bool(midpoint)
        self.times = as_numbers("times", times)
        given = as_numbers("positions", positions)
        if (
            self.times.ndim != 1
            or len(self.times) < 2
            or not (self.times.isfinite().all() and (self.times.diff() > 0).all())
        ):
            raise LagtorchError("times must be two or more finite numbers that increase.")
        if given.ndim not in (3, 4) or given.shape[-3] != len(self.times) or given.shape[-1] != 2 or not given.numel():
            raise LagtorchError(
                f"positions must be [times, tracers, 2] or [batch, times, tracers, 2] with {len(self.times)} times, "
                f"not {list(given.shape)}."
            )
        if mask is not None:
            present = as_numbers("mask", mask).bool()
            if present.shape not in (given.shape[:-1], given.shape[-3:-1]):
                raise LagtorchError(f"mask must be {list(given.shape[:-1])}, not {list(present.shape)}.")
            given = given.where(present[..., None], math.nan)
        self.positions = given.reshape(-1, *given.shape[-3:]).contiguous()
        self.lengths = np.diff(self.times.numpy())
        self.even = bool(np.ptp(self.lengths) <= 1e-7 * self.lengths[0])
        if self.even:
            self.lengths = np.full(self.steps, float(f"{self.lengths.mean():.14g}"))

    @property
    def batch(self) -> int:
        return len(self.positions)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def tracers(self) -> int:
        return self.positions.shape[2]

    @property
    def dt(self) -> float:
        """The usual length of a step."""
        return float(self.lengths[0] if self.even else np.median(self.lengths))

    def __repr__(self) -> str:
        return f"Tracks(batch={self.batch}, steps={self.steps}, tracers={self.tracers}, noise={self.noise})"

    def select(self, runs: slice | list[int]) -> Self:
        chosen = copy.copy(self)
        chosen.positions = self.positions[runs].contiguous()
        return chosen

    def every(self, stride: int, midpoint: bool | None = None) -> "Tracks":
        """Every `stride`-th position."""
        require_count("stride", stride)
        midpoint = self.midpoint if midpoint is None else midpoint
        return Tracks(self.times[::stride], self.positions[:, ::stride], self.noise, midpoint=midpoint)

    def thinned(self, interval: float, midpoint: bool | None = None) -> "Tracks":
        """The positions about `interval` apart, or all if they are further apart."""
        return self.every(min(max(round(interval / self.dt), 1), self.steps), midpoint)

    def steps_at(self, times: Any) -> np.ndarray:
        """The last step that starts at or before each time."""
        return np.searchsorted(self.times.numpy(), np.asarray(times) + 1e-6 * self.lengths.min(), side="right") - 1

    def moves(self, start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        """For these steps: where the velocity applies and the displacement [B, S, L, 2], and who is there [B, S, L]."""
        places = self.positions[:, start:stop]
        moves = self.positions[:, start + 1 : stop + 1] - places
        moves = moves - math.tau * (moves / math.tau).round()
        present = moves.isfinite().all(-1, keepdim=True)
        places = places + moves / 2 if self.midpoint else places
        return places.where(present, 0.0), moves.where(present, 0.0), present[..., 0]

    def record(self) -> Record:
        """The first run, as kernels take it."""
        return Record(self.positions[0].numpy(), self.lengths, self.noise, self.midpoint)
