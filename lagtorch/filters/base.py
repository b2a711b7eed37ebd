"""What a filter is, what it is given and what it returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.estimates import Estimate as Estimate
from lagtorch.flows.basis import Basis
from lagtorch.flows.flow import Flow
from lagtorch.parallel import Progress, portion, silent
from lagtorch.streams import Streams
from lagtorch.tracers.tracks import Tracks

KNOWS = ("nothing", "modes", "equations")


class Observation(NamedTuple):
    """One step of the tracks. Whatever belongs to a missing tracer is zero."""

    positions: Tensor  # [B, L, 2]
    displacement: Tensor  # [B, L, 2]
    mask: Tensor  # [B, L]: true where the tracer is there
    matrix: Tensor  # [B, 2L, n]: A(X) in the filter's basis
    dt: float
    tracer_noise: float
    noise: Tensor | None  # [B, *noise_shape] standard normals, if the filter has a `noise_shape`

    def whitened(self) -> tuple[Tensor, Tensor]:
        """H [B, 2L, n] and y [B, 2L] such that `y = H state + unit noise`."""
        spread = self.tracer_noise * self.dt**0.5
        return self.matrix * (self.dt / spread), self.displacement.flatten(1) / spread


@dataclass(frozen=True)
class Context:
    """All that a filter is given: the tracks, noise of its own, and what its `knows` allows. Never the truth."""

    tracks: Tracks
    streams: Streams
    backend: str = "torch"
    report: Progress = silent  # for long work in `init`; Ctrl-C stops a filter only where it reports
    _basis: Basis | None = field(default=None, repr=False)
    _flow: Flow | None = field(default=None, repr=False)

    @property
    def basis(self) -> Basis:
        if self._basis is None:
            raise LagtorchError(
                'A filter that uses the flow\'s basis needs knows = "modes" or "equations", and a flow.'
            )
        return self._basis

    @property
    def flow(self) -> Flow:
        if self._flow is None:
            raise LagtorchError('A filter that uses the flow\'s equations needs knows = "equations", and a flow.')
        return self._flow

    @property
    def batch(self) -> int:
        return self.tracks.batch

    @property
    def device(self) -> torch.device:
        return self.streams.device

    @property
    def dtype(self) -> torch.dtype:
        return self.streams.dtype

    def zeros(self, *shape: int) -> Tensor:
        """Zeros of shape [batch, *shape], with the run's device and dtype."""
        return torch.zeros(self.batch, *shape, device=self.device, dtype=self.dtype)

    def batched(self, tensor: Tensor, axes: int) -> Tensor:
        """`tensor`, whose last `axes` belong to one run, for the whole batch and with the run's device and dtype."""
        return tensor.to(self.device, self.dtype).expand(self.batch, *tensor.shape[tensor.ndim - axes :]).contiguous()

    def during(self, start: float, stop: float) -> Self:
        """The context for a part of the work, from `start` to `stop` of its progress."""
        return replace(self, report=portion(self.report, start, stop))


class Filter(Protocol):
    """`init` and `step` over a small state. Each run works on its own shallow copy of the filter.

    The state is a named tuple of tensors with `mean` [B, n] and perhaps `covariance` or `variance`, such as `Estimate`.
    docs/extending.md lists the optional attributes and methods.
    """

    knows: str

    def init(self, context: Context) -> Any:
        """The state at the first time."""

    def step(self, state: Any, observation: Observation) -> Any:
        """Update on the step's displacements, then predict: the state at the step's end."""
