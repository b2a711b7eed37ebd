"""What a filter is given before it starts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.filters.initial import Initial, copy_of_runs, draw_anomalies, in_form_of
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import counting
from lagtorch.parallel import Progress, portion, silent
from lagtorch.streams import Streams
from lagtorch.tracers.tracks import Tracks


@dataclass(frozen=True)
class Context:
    """All that a filter is given: tracks, noise of its own, and what its `knows` allows. Never the truth.

    Attributes:
        tracks: A whole record, to learn parameters from. With `training=separate` it is not the scored one.
        streams: Random numbers that are fixed by each run's seed.
        backend: "torch", "compile" or "fused".
        report: Takes the share of long work that is done. Ctrl-C stops a filter only where it reports.
    """

    tracks: Tracks
    streams: Streams
    backend: str = "torch"
    report: Progress = silent
    _basis: Basis | None = field(default=None, repr=False)
    _flow: Flow | None = field(default=None, repr=False)
    _model_dt: float | None = field(default=None, repr=False)
    _training: Tracks | None = field(default=None, repr=False)
    _wants_likelihood: bool = field(default=False, repr=False)  # from a filter for which it is extra work
    _climates: tuple[Mapping[str, np.ndarray], ...] = field(default=(), repr=False)  # see `stored_climate`
    _cycles_in_gradient: int | None = field(default=None, repr=False)  # set by training
    _initial: Initial | None = field(default=None, repr=False)
    _initial_reads: list[bool] = field(default_factory=list, repr=False)  # shared by the copies of a context

    @property
    def basis(self) -> Basis:
        """The flow's basis, for a filter that knows "modes" or "equations"."""
        if self._basis is None:
            raise LagtorchError(
                'A filter that uses the flow\'s basis needs knows = "modes" or "equations", and a flow.'
            )
        return self._basis

    @property
    def flow(self) -> Flow:
        """The flow's equations, for a filter that knows "equations"."""
        if self._flow is None:
            raise LagtorchError('A filter that uses the flow\'s equations needs knows = "equations", and a flow.')
        return self._flow

    @property
    def initial(self) -> Estimate | Ensemble | None:
        """The start that `run_filter` was given, for all B runs, or None. A filter that never reads it is refused."""
        self._initial_reads.append(True)
        return self._initial

    @property
    def dt(self) -> float:
        """The step at which the flow's equations are meant to be run. Fixes may be many such steps apart."""
        return self._model_dt or self.tracks.dt

    @property
    def batch(self) -> int:
        """The number of runs, B."""
        return self.tracks.batch

    @property
    def device(self) -> torch.device:
        """Where the run's tensors belong."""
        return self.streams.device

    @property
    def dtype(self) -> torch.dtype:
        """The run's precision."""
        return self.streams.dtype

    def zeros(self, *shape: int) -> Tensor:
        """Make zeros of shape `[B, *shape]`, with the run's device and dtype."""
        return torch.zeros(self.batch, *shape, device=self.device, dtype=self.dtype)

    def batched(self, tensor: Tensor, axes: int) -> Tensor:
        """Repeat a tensor for every run of the batch.

        Args:
            tensor: One run's value, such as a covariance `[n, n]`.
            axes: How many trailing axes belong to one run: 2 for a covariance.

        Returns:
            A `[B, ...]` tensor with the run's device and dtype.
        """
        shape = tensor.shape[tensor.ndim - axes :]
        return tensor.to(self.device, self.dtype).expand(self.batch, *shape).contiguous()

    def first_members(self, flow: Flow, count: int) -> Tensor:
        """Give the `count` states of this flow that each run's ensemble starts from, `[B, count, n]`.

        They come from the flow's prior, unless there is an `initial`. Its members are taken as they are. About its
        mean they are drawn with its spread, or with the prior's if it has none.
        """
        initial = self.initial
        if isinstance(initial, Ensemble):
            if initial.members.shape[1] != count:
                raise LagtorchError(
                    f"initial has {initial.members.shape[1]} members, and the filter has {count}. To draw new ones "
                    "with the same mean and covariance, give Ensemble(members).moments()."
                )
            return initial.members
        if initial is None or initial.spread is None:
            with counting(None):
                draws = flow.prior(self.streams, count)
        else:
            draws = draw_anomalies(initial, self.streams.normal("members", count, flow.basis.size))
        return draws if initial is None else initial.mean[:, None] + (draws - draws.mean(1, keepdim=True))

    def first_estimate(self, own: Estimate) -> Estimate:
        """Give the mean and the spread that each run starts from.

        Args:
            own: The filter's usual start. It stands where `initial` says nothing. If it has a variance and no
                covariance, so has the result. If it has neither, only the mean is taken.
        """
        initial = self.initial
        return own if initial is None else in_form_of(own, initial)

    def cuts_gradients_after(self, index: int) -> bool:
        """Say whether training has taken its gradient by the estimate with this index. Outside training it never has.

        A filter with a loop of its own must then detach all that it carries on, before it yields the next estimate.
        """
        return self._cycles_in_gradient is not None and (index + 1) % self._cycles_in_gradient == 0

    def _starting_from(self, initial: Initial | None, runs: slice) -> Self:
        """Make the context in which `initial` is a copy of these runs of a checked start."""
        return replace(self, _initial=initial and copy_of_runs(initial, runs, self.device, self.dtype))

    def during(self, start: float, stop: float) -> Self:
        """Make the context for a part of the work, which runs from `start` to `stop` of the progress bar."""
        return replace(self, report=portion(self.report, start, stop))

    def for_learning(self) -> Self:
        """Make the context that `Filter.init` gets, in which the record to learn from replaces the scored one."""
        return replace(self, tracks=self._training or self.tracks, _training=None)

    def single_runs(self) -> Iterator[Self]:
        """Make a context for each run, with its share of the progress, for learning that decides as it goes."""
        for run in range(self.batch):
            rows = slice(run, run + 1)
            part = self.during(run / self.batch, (run + 1) / self.batch)._starting_from(self._initial, rows)
            streams = self.streams.select(rows)
            yield replace(part, tracks=self.tracks.select(rows), streams=streams, _climates=self._climates[rows])
