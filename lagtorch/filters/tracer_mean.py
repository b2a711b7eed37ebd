"""The baseline with no model: a uniform flow at the tracers' recent mean velocity."""

from collections.abc import Iterator

import numpy as np
import torch

from lagtorch.errors import require_positive
from lagtorch.filters.base import Context, Estimate
from lagtorch.flows.basis import Basis


class TracerMean:
    """All the displacements of the last `window` time units, over the time they took. Zero where there are none."""

    knows = "nothing"
    basis = Basis([], [], mean_axes=(0, 1))

    def __init__(self, window: float = 0.2) -> None:
        require_positive("window", window)
        self.window = window

    def fuses(self, flow: object) -> bool:
        return True

    def estimates(self, context: Context, steps: np.ndarray) -> Iterator[tuple[int, Estimate]]:
        tracks = context.tracks
        starts = np.minimum(tracks.steps_at(tracks.times.numpy()[steps] - self.window), steps - 1).clip(min=0)
        for index, (start, stop) in enumerate(zip(starts.tolist(), steps.tolist(), strict=True)):
            _, moves, present = tracks.moves(start, stop)
            elapsed = (present * torch.from_numpy(tracks.lengths[start:stop, None])).sum((1, 2))
            context.report(index / len(steps))
            yield index, Estimate(context.batched(moves.sum((1, 2)) / elapsed[:, None].clamp(min=1e-300), 1))
