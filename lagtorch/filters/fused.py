"""From a filter's tensors to a kernel's arrays and back, for one run."""

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.base import Context
from lagtorch.filters.observations import STEP_NOISE
from lagtorch.flows.basis import Basis
from lagtorch.flows.flow import Flow
from lagtorch.flows.paths import dynamics
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.update import make_analysis


class Bridge:
    """What every kernel needs. `tracers` is how many a step uses, and `slots` how many steps' updates are kept."""

    def __init__(self, context: Context, basis: Basis, tracers: int | None = None, slots: int = 1) -> None:
        self.tracks = context.tracks
        self.dtype = np.dtype(np.float32 if context.dtype == torch.float32 else np.float64)
        self.layout = Layout(basis.size)
        self.record = self.tracks.record()
        self.observer = basis.observer(tracers or self.tracks.tracers)
        self.analysis = make_analysis(tracers or self.tracks.tracers, self.layout.width, self.dtype, slots)
        self.key = context.streams.keys(STEP_NOISE)[0]
        self._even_dynamics: Dynamics | None = None

    def dynamics(self, flow: Flow, start: int, stop: int) -> Dynamics:
        """The flow, which must be the same in every call, for these steps."""
        if not self.tracks.even:
            return dynamics(flow, self.tracks.lengths[start:stop], self.dtype)
        if self._even_dynamics is None:
            self._even_dynamics = dynamics(flow, self.tracks.lengths[:1], self.dtype)
        return self._even_dynamics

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
