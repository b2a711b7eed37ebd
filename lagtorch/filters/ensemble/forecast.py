"""The forecast of the members and their tracers, in batched torch or in the fused kernel."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.kernels.forecast import ForecastArrays, forecast_steps, make_forecast
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES

_CHUNK_NUMBERS = 1_000_000  # of noise, drawn at once


class Forecaster:
    """Steps an ensemble of this many `members` on the context's back end."""

    def __init__(self, context: Context, members: int) -> None:
        self.context = context
        self.members = members
        self.layout = Layout(context.flow.basis.size)
        self.dtype = np.dtype(np.float32 if context.dtype == torch.float32 else np.float64)
        self._dynamics = functools.lru_cache(16)(lambda dt: context.flow.kernel_dynamics(np.array([dt]), self.dtype))

    def advance(self, states: Tensor, places: Tensor, dt: float, steps: range, purpose: str) -> tuple[Tensor, Tensor]:
        """Step the members, each with its own noise, and carry their tracers by Heun's rule.

        Args:
            states: The members, `[B, E, n]`.
            places: Where each member's tracers are, `[B, E, 2L]`.
            dt: The length of a step.
            steps: The steps' numbers, which choose their noise.
            purpose: The name of the noise's stream.

        Returns:
            The new `states` and `places`.
        """
        # A kernel would cut the gradients of an analysis that is being trained.
        if self.context.backend != "fused" or states.requires_grad:
            return self._advance_in_torch(states, places, dt, steps, purpose)
        if self.context.flow.has_kernel:
            return self._advance_in_kernel(states, places, dt, steps, purpose)
        states, places = self.context.flow.carry_fused(states, places.unflatten(-1, (-1, 2)), dt, len(steps))
        return states, places.flatten(-2)

    def _advance_in_torch(
        self, states: Tensor, places: Tensor, dt: float, steps: range, purpose: str
    ) -> tuple[Tensor, Tensor]:
        flow = self.context.flow
        # The noise is laid out as the kernel's is, so that both back ends draw the same.
        shape = (self.layout.used.stop, round_up(self.members, LANES))
        chunk = max(len(steps) if flow.is_deterministic else _CHUNK_NUMBERS // (len(states) * math.prod(shape)), 1)
        # With the runs next to the coefficients, each run of a batch of models meets its own parameters.
        states = states.transpose(0, 1)
        places = places.transpose(0, 1).unflatten(-1, (-1, 2))
        for start in steps[::chunk]:
            stop = min(start + chunk, steps.stop)
            noise = None
            if not flow.is_deterministic:
                draws = self.context.streams.by_step(purpose, shape, start, stop)
                noise = draws[:, :, self.layout.used, : self.members].permute(0, 3, 1, 2).contiguous()
            states, places = flow.carry(states, places, dt, stop - start, noise)
        return states.transpose(0, 1), places.flatten(-2).transpose(0, 1)

    @functools.cached_property
    def _work(self) -> ForecastArrays:
        basis = self.context.flow.basis.observer(0)
        return make_forecast(basis, self.layout, self.members, self.context.tracks.tracers, self.dtype)

    def _advance_in_kernel(
        self, states: Tensor, places: Tensor, dt: float, steps: range, purpose: str
    ) -> tuple[Tensor, Tensor]:
        """The small built-in flows share one kernel, which takes one run after another."""
        kernel_states = self._work.members[self.layout.used, : self.members].T
        kernel_places = self._work.places[:, : self.members].T
        new_states = states.numpy(force=True).copy()
        new_places = places.numpy(force=True).copy()
        for run, key in enumerate(self.context.streams.keys(purpose)):
            kernel_states[:] = new_states[run]
            kernel_places[:] = new_places[run]
            forecast_steps(self._work, self._dynamics(dt), dt, steps.start, steps.stop, key)
            new_states[run] = kernel_states
            new_places[run] = kernel_places
        return torch.from_numpy(new_states), torch.from_numpy(new_places)
