"""From a filter's tensors to a kernel's arrays and back, for one run."""

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.observations import STEP_NOISE
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.kernels.frame import make_frame
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Chunk, Layout
from lagtorch.kernels.update import make_analysis
from lagtorch.tracers.steps import Steps

_CACHED_LENGTHS = 16


def as_chunk(steps: Steps) -> Chunk:
    """Give the first run of these steps as kernels take it."""
    arrays = steps.places, steps.moves, steps.weights, steps.log_jacobian
    places, moves, weights, log_jacobian = (np.ascontiguousarray(array[0]) for array in arrays)
    return Chunk(steps.first, steps.lengths, places, moves, weights, steps.noise, log_jacobian)


class KernelArrays:
    """The arrays that one run's kernels work in. Kernels allocate nothing themselves.

    Args:
        context: Holds the one run.
        basis: The basis of the filter's state.
        tracers: How many tracers a step uses, if not all.
        slots: For how many steps the updates are kept.
    """

    def __init__(self, context: Context, basis: Basis, tracers: int | None = None, slots: int = 1) -> None:
        tracers = tracers or context.tracks.tracers
        self.dtype = np.dtype(np.float32 if context.dtype == torch.float32 else np.float64)
        self.layout = Layout(basis.size)
        self.observer = basis.observer(tracers)
        self.analysis = make_analysis(tracers, self.layout, self.dtype, slots)
        self.frame = make_frame(self.layout, self.analysis.operator)
        self.key = context.streams.keys(STEP_NOISE)[0]
        self._even_dynamics: dict[float, Dynamics] = {}

    def dynamics(self, flow: Flow, lengths: np.ndarray) -> Dynamics:
        """Give the flow's equations for steps of these lengths. The flow must be the same in every call."""
        if lengths.min() < lengths.max():
            return flow.kernel_dynamics(lengths, self.dtype)
        if lengths[0] not in self._even_dynamics:
            if len(self._even_dynamics) == _CACHED_LENGTHS:
                self._even_dynamics.clear()
            self._even_dynamics[lengths[0]] = flow.kernel_dynamics(lengths[:1], self.dtype)
        return self._even_dynamics[lengths[0]]

    def zeros(self, *shape: int) -> np.ndarray:
        """Make an array in the run's precision."""
        return workspace(*shape, dtype=self.dtype)

    def pad(self, tensor: Tensor | None) -> np.ndarray:
        """Copy a vector `[1, n]` or a matrix `[1, n, n]` into the kernels' layout."""
        assert tensor is not None
        array = tensor.numpy(force=True)[0]
        return self.layout.pad(array) if array.ndim == 1 else self.layout.pad_square(array)

    def unpad(self, array: np.ndarray) -> Tensor:
        """Undo `pad`, without a copy."""
        return torch.from_numpy(array[(None, *[self.layout.used] * array.ndim)])
