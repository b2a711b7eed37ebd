"""The baseline that ignores the tracks: the flow's long-run law."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.base import Context, Estimate
from lagtorch.filters.linear.base import equilibrium_of
from lagtorch.flows.flow import Flow
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.paths import climate_run, has_kernel
from lagtorch.parallel import silent

_LONGEST_STEP = 0.01


def climate_paths(flow: Flow, context: Context) -> tuple[Tensor, float]:
    """For each seed a climate run on noise of its own, [B, T, n] on the CPU, and the time between its states."""
    dt, count = min(context.tracks.dt, _LONGEST_STEP), context.batch
    runs = [
        climate_run(flow, key, dt, context.during(index / count, (index + 1) / count).report)
        for index, key in enumerate(context.streams.keys("climate"))
    ]
    return torch.from_numpy(np.stack([states for states, _ in runs])), runs[0][1]


def moments(states: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `states` [B, count, n]."""
    mean = states.mean(1)
    anomalies = states - mean[:, None]
    return mean, anomalies.mT @ anomalies / (states.shape[1] - 1)


def long_run_law(flow: Flow, context: Context) -> Estimate:
    if isinstance(flow, LinearModel):
        return equilibrium_of(flow, context)
    mean, covariance = moments(climate_paths(flow, context)[0])
    return Estimate(context.batched(mean, 1), context.batched(covariance, 2))


class EquationFilter:
    """What the filters that step a flow's own equations share. `init` sets `context` and `flow`."""

    knows = "equations"
    context: Context
    flow: Any

    def fuses(self, flow: object) -> bool:
        return has_kernel(flow) and not getattr(flow, "requires_grad", False)

    @property
    def equilibrium(self) -> Estimate | None:
        """For the information scores. A climate run of a flow with no kernel would take longer than the filter."""
        return long_run_law(self.flow, replace(self.context, report=silent)) if has_kernel(self.flow) else None


class Climatology:
    knows = "equations"
    full_covariance = False

    def fuses(self, flow: object) -> bool:
        return True

    def estimates(self, context: Context, steps: np.ndarray) -> Iterator[tuple[int, Estimate]]:
        self.equilibrium = long_run_law(context.flow, context)
        for index in range(len(steps)):
            yield index, self.equilibrium
