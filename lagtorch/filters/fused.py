"""From a filter's tensors to a kernel's arrays and back, for one run."""

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.observations import STEP_NOISE
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Layout, Record
from lagtorch.kernels.update import make_analysis
from lagtorch.tracers.steps import Steps

_CACHED_LENGTHS = 16


def as_record(steps: Steps) -> Record:
    """Give the first run of these steps as kernels take it."""
    tensors = steps.places, steps.moves, steps.weights, steps.log_jacobian
    places, moves, weights, log_jacobian = (np.ascontiguousarray(tensor.numpy()[0]) for tensor in tensors)
    return Record(steps.first, steps.lengths, places, moves, weights, steps.noise, log_jacobian)


class Bridge:
    """What every kernel needs. `tracers` is how many a step uses, and `slots` how many steps' updates are kept."""

    def __init__(self, context: Context, basis: Basis, tracers: int | None = None, slots: int = 1) -> None:
        tracers = tracers or context.tracks.tracers
        self.dtype = np.dtype(np.float32 if context.dtype == torch.float32 else np.float64)
        self.layout = Layout(basis.size)
        self.observer = basis.observer(tracers)
        self.analysis = make_analysis(tracers, self.layout.width, self.dtype, slots)
        self.key = context.streams.keys(STEP_NOISE)[0]
        self._even_dynamics: dict[float, Dynamics] = {}

    def dynamics(self, flow: Flow, lengths: np.ndarray) -> Dynamics:
        """The flow, which must be the same in every call, for steps of these lengths."""
        if lengths.min() < lengths.max():
            return flow.kernel_dynamics(lengths, self.dtype)
        if lengths[0] not in self._even_dynamics:
            if len(self._even_dynamics) == _CACHED_LENGTHS:
                self._even_dynamics.clear()
            self._even_dynamics[lengths[0]] = flow.kernel_dynamics(lengths[:1], self.dtype)
        return self._even_dynamics[lengths[0]]

    def zeros(self, *shape: int) -> np.ndarray:
        return workspace(*shape, dtype=self.dtype)

    def vector(self, tensor: Tensor) -> np.ndarray:
        """A padded copy of [1, n]."""
        return self.layout.pad(tensor.numpy(force=True)[0])

    def square(self, tensor: Tensor) -> np.ndarray:
        """A padded copy of [1, n, n]."""
        return self.layout.pad_square(tensor.numpy(force=True)[0])

    def tensor(self, array: np.ndarray) -> Tensor:
        """A padded vector or square matrix as a batch of one, on the same memory."""
        return torch.from_numpy(array[(None, *[self.layout.used] * array.ndim)])
