"""The controls of an ensemble's forecast, and the forecast that they give."""

from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.filters.context import Context
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.noise import normal
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES

_CHUNK_NUMBERS = 1_000_000  # of noise, drawn at once


class Copies(NamedTuple):
    """The ensemble at one time.

    Attributes:
        members: The states, `[B, E, n]`.
        places: Where each member has carried the tracers, `[B, E, 2L]`: x and y of each tracer in turn.
    """

    members: Tensor
    places: Tensor


class Forcing(NamedTuple):
    """The random inputs of some steps. With the copies at their start, they are the *controls* of a forecast.

    Attributes:
        dt: The length of a step.
        steps: How many there are.
        noise: The model's standard normals, `[steps, B, E, n]`, or None for a deterministic flow.
    """

    dt: float
    steps: int
    noise: Tensor | None


class Forecaster:
    """Draws the forcing of an ensemble of this many `members`, and runs the context's flow on it."""

    def __init__(self, context: Context, members: int) -> None:
        self.context = context
        self.members = members
        self.layout = Layout(context.flow.basis.size)

    def chunks(self, steps: range) -> list[range]:
        """Cut some steps into parts whose forcing is small enough to draw at once."""
        flow = self.context.flow
        numbers = self.context.batch * self.members * flow.basis.size
        length = max(len(steps) if flow.is_deterministic else _CHUNK_NUMBERS // numbers, 1)
        return [steps[start : start + length] for start in range(0, len(steps), length)]

    def draw(self, dt: float, steps: range, purpose: str) -> Forcing:
        """Draw the forcing of the steps with these numbers, from the stream named `purpose`."""
        if self.context.flow.is_deterministic:
            return Forcing(dt, len(steps), None)
        keys = self.context.streams.keys(purpose)
        size = self.context.flow.basis.size
        noise = torch.empty(len(steps), len(keys), self.members, size, dtype=self.context.dtype, device="cpu")
        # A step's numbers are dealt out as in `enkbf`'s kernel: by padded coefficient, and then by padded member.
        padded = (self.layout.used.stop, round_up(self.members, LANES))
        for run, key in enumerate(keys):
            draws = normal(key, steps.start, steps.stop, padded[0] * padded[1]).reshape(-1, *padded)
            noise.numpy()[:, run] = draws[:, self.layout.used, : self.members].mT
        return Forcing(dt, len(steps), upload(noise, self.context.device))

    def forecast(self, start: Copies, forcing: Forcing) -> Copies:
        """Step the members, and carry their tracers."""
        flow = self.context.flow
        members, places, noise = start.members, start.places.unflatten(-1, (-1, 2)), forcing.noise
        if flow.linear_model is None or not flow.linear_model.batch_shape:
            members, places = flow.carry(members, places, forcing.dt, forcing.steps, noise)
            return Copies(members, places.flatten(-2))
        # With the runs as the last leading axis, each run meets its own model of the batch.
        noise = None if noise is None else noise.transpose(1, 2)
        members, places = flow.carry(members.transpose(0, 1), places.transpose(0, 1), forcing.dt, forcing.steps, noise)
        return Copies(members.transpose(0, 1), places.flatten(-2).transpose(0, 1))
