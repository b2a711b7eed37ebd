"""What the filters that know a flow's own equations share."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.base import Filter, Given, State
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Ensemble, Estimate, map_fields
from lagtorch.filters.linear.base import equilibrium_of
from lagtorch.flows.base import Flow
from lagtorch.parallel import silent
from lagtorch.tracers.steps import Schedule

_LONGEST_CLIMATE_STEP = 0.01
# Tracks that are not called sparse are stepped as they come, unless their step is this many times the model's.
_LONGEST_STRIDE = 20


def climate_paths(flow: Flow, context: Context) -> tuple[Tensor, float]:
    """Make a long free run for each seed, on noise of its own.

    Returns:
        The states `[B, T, n]` on the CPU, and the time between them.
    """
    dt = context.dt if context.tracks.sparse else context.tracks.dt
    dt = min(dt, _LONGEST_CLIMATE_STEP)
    runs = []
    for index, key in enumerate(context.streams.keys("climate")):
        part = context.during(index / context.batch, (index + 1) / context.batch)
        states, spacing = flow.climate(key, dt, part.report)
        runs.append(states)
    return torch.from_numpy(np.stack(runs)), spacing


def stored_climate(flow: Flow, context: Context) -> dict[str, Tensor]:
    """Give the statistics `[B, ...]` that came with the records, in place of a climate run of this flow, or none.

    They are those of `climate_statistics`, and make the filters that rest on them score the same on every machine.
    """
    runs = context._climates
    if not runs or flow is not context._flow:
        return {}
    return {name: torch.from_numpy(np.stack([run[name] for run in runs])) for name in runs[0]}


def climate_moments(flow: Flow, states: Tensor) -> Estimate:
    """Give the mean and the spread of free runs `[B, T, n]`."""
    # Layers have too many coefficients for a whole covariance.
    return Ensemble(states).moments(diagonal=flow.basis.layer_count > 1)


def climate_of(flow: Flow, context: Context) -> Estimate:
    """Give the flow's equilibrium distribution: exactly for a linear flow, and otherwise from a climate run."""
    if flow.linear_model is not None:
        return equilibrium_of(flow.linear_model, context)
    if stored := stored_climate(flow, context):
        climate = Estimate(stored["mean"], stored.get("covariance"), stored.get("variance"))
    else:
        climate = climate_moments(flow, climate_paths(flow, context)[0])
    return map_fields(lambda tensor: tensor.to(context.device, context.dtype), climate)


class EquationFilter(Filter[State]):
    """A filter whose forecast steps the flow's own equations. Its `init` sets `context` and `flow`."""

    knows = "equations"
    learns = False
    _has_fixed_cost = True
    context: Context
    flow: Flow

    def has_kernel(self, flow: Given) -> bool:
        return isinstance(flow, Flow) and flow.has_kernel and not flow.requires_grad

    def schedule(self, context: Context) -> Schedule:
        tracks = context.tracks
        if tracks.sparse or tracks.lengths.max() > _LONGEST_STRIDE * context.dt:
            return Schedule(tracks, context.dt)
        return Schedule(tracks)

    @cached_property
    def equilibrium(self) -> Estimate | None:  # type: ignore[override]
        """For the information scores. A climate run of a flow with no kernel would take longer than the filter."""
        return climate_of(self.flow, replace(self.context, report=silent)) if self.flow.has_kernel else None
