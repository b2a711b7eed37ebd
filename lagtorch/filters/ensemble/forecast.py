"""The forecast of the members and their tracers."""

import math

from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES

_CHUNK_NUMBERS = 1_000_000  # of noise, drawn at once


class Forecaster:
    """Steps an ensemble of this many `members` by the context's flow."""

    def __init__(self, context: Context, members: int) -> None:
        self.context = context
        self.members = members
        self.layout = Layout(context.flow.basis.size)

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
        flow = self.context.flow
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
