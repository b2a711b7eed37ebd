"""The forecast of the members and their tracers, in batched torch or in the fused kernel."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.kernels.forecast import forecast_steps, make_forecast
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES

_CHUNK_NUMBERS = 1_000_000  # of noise, drawn at once


class Forecaster:
    """Steps an ensemble of this many `members` on the context's back end."""

    def __init__(self, context: Context, members: int) -> None:
        self.context = context
        self.members = members
        self.used = Layout(context.flow.basis.size).used
        is_fused = context.backend == "fused"
        self.kernel = _Kernel(context, members) if is_fused and context.flow.has_kernel else None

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
        if self.kernel is not None:
            return self.kernel.advance(states, places, dt, steps, purpose)
        states, places = self.context.flow.carry_fused(states, places.unflatten(-1, (-1, 2)), dt, len(steps))
        return states, places.flatten(-2)

    def _advance_in_torch(
        self, states: Tensor, places: Tensor, dt: float, steps: range, purpose: str
    ) -> tuple[Tensor, Tensor]:
        flow = self.context.flow
        # The noise is laid out as the kernel's is, so that both back ends draw the same.
        shape = (self.used.stop, round_up(self.members, LANES))
        chunk = max(len(steps) if flow.is_deterministic else _CHUNK_NUMBERS // (len(states) * math.prod(shape)), 1)
        # With the runs next to the coefficients, each run of a batch of models meets its own parameters.
        states = states.transpose(0, 1)
        places = places.transpose(0, 1).unflatten(-1, (-1, 2))
        for start in steps[::chunk]:
            stop = min(start + chunk, steps.stop)
            noise = None
            if not flow.is_deterministic:
                draws = self.context.streams.by_step(purpose, shape, start, stop)
                noise = draws[:, :, self.used, : self.members].permute(0, 3, 1, 2).contiguous()
            states, places = flow.carry(states, places, dt, stop - start, noise)
        return states.transpose(0, 1), places.flatten(-2).transpose(0, 1)


class _Kernel:
    """The forecast in the kernel that the small built-in flows share. It takes one run after another."""

    def __init__(self, context: Context, members: int) -> None:
        self.context = context
        basis = context.flow.basis
        self.dtype = np.dtype(np.float32 if context.dtype == torch.float32 else np.float64)
        felt = basis.vectors * (basis.layers == 0)[:, None]  # tracers drift in the top layer
        modes = (basis.wavenumbers, felt, basis.mean_axes)
        self.work = make_forecast(*modes, members, context.tracks.tracers, self.dtype)
        # Views of the kernel's arrays, shaped as one run's tensors are.
        self.states = self.work.members[Layout(basis.size).used, :members].T
        self.places = self.work.places.reshape(2 * context.tracks.tracers, -1)[:, :members].T
        self.dynamics = functools.lru_cache(16)(self._dynamics)
        self.keys = functools.lru_cache(16)(context.streams.keys)

    def _dynamics(self, dt: float) -> Dynamics:
        return self.context.flow.kernel_dynamics(np.array([dt]), self.dtype)

    def advance(self, states: Tensor, places: Tensor, dt: float, steps: range, purpose: str) -> tuple[Tensor, Tensor]:
        """Do as `Forecaster.advance` does, in the kernel."""
        new_states = states.numpy(force=True).copy()
        new_places = places.numpy(force=True).copy()
        for run, key in enumerate(self.keys(purpose)):
            self.states[:] = new_states[run]
            self.places[:] = new_places[run]
            forecast_steps(self.work, self.dynamics(dt), dt, steps.start, steps.stop, key)
            new_states[run] = self.states
            new_places[run] = self.places
        return torch.from_numpy(new_states), torch.from_numpy(new_places)
