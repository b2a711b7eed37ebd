"""Baselines that any filter should beat: one ignores the tracks, and the other has no model."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch

from lagtorch.errors import require_positive
from lagtorch.filters.base import Filter, Given
from lagtorch.filters.context import Context
from lagtorch.filters.equations import climate_of
from lagtorch.filters.estimates import Estimate, Snapshot
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis


def warn_of_cut_gradient(flow: Flow) -> None:
    """Warn a user who wants a gradient of the flow's parameters from a filter that is made from a climate run."""
    if flow.requires_grad and torch.is_grad_enabled():
        warnings.warn(
            "No gradient passes through a climate run, so none will reach the flow's parameters from this filter.",
            stacklevel=2,
        )


class Climatology(Filter[Estimate]):
    """The flow's long-run mean and covariance, at all times."""

    knows = "equations"
    learns = False
    full_covariance = False

    def has_kernel(self, flow: Given) -> bool:
        # Only a climate run uses one.
        return isinstance(flow, Flow) and flow.linear_model is None and flow.has_fused_carry

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        if context.flow.linear_model is None:
            warn_of_cut_gradient(context.flow)
        self.equilibrium = climate_of(context.flow, context)
        for index in range(len(times)):
            yield Snapshot(index, self.equilibrium, None if lead is None else self.equilibrium.mean)


class TracerMean(Filter[Estimate]):
    """A uniform flow at the tracers' recent mean velocity, or zero where no tracer was seen. Its forecast is the same.

    Args:
        window: The velocity is the sum of the displacements that end within this time, over the time they took. The
            latest ones always count.
    """

    knows = "nothing"
    learns = False
    basis = Basis([], [], mean_axes=(0, 1))

    def __init__(self, window: float = 0.2) -> None:
        require_positive("window", window)
        self.window = window

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        tracks = context.tracks
        fix_indices = tracks.fix_rows
        stops = np.searchsorted(fix_indices, tracks.steps_at(times), side="right")
        starts = np.searchsorted(fix_indices, tracks.steps_at(times - self.window), side="right")
        starts = np.minimum(starts, stops - 1).clip(min=1)
        for index, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            _, moves, spans, _ = tracks.displacements_at(fix_indices[start:stop])
            elapsed = spans.sum((1, 2)).clamp(min=1e-300)
            mean = context.batched(moves.sum((1, 2)) / elapsed[:, None], 1)
            context.report(index / len(times))
            yield Snapshot(index, Estimate(mean), None if lead is None else mean)
