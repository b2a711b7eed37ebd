"""The forecast of an ensemble with its tracers, and the random forcing that it is run on."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.learning import Learning
from lagtorch.kernels.member_noise import normal_for_members

_CHUNK_NUMBERS = 1_000_000  # of noise, drawn at once
_CACHED_NUMBERS = 120_000  # which the processor's cache still holds
CYCLE_NOISE = "forecast"  # the name of its stream


class Copies(NamedTuple):
    """The ensemble at one time.

    Attributes:
        members: The states, `[B, E, n]`.
        places: Where each member has carried the tracers, `[B, E, 2L]`: x and y of each tracer in turn.
        parameters: Each member's values of the options that are learned, as `Learning` holds them, `[B, E, P]`.
    """

    members: Tensor
    places: Tensor
    parameters: Tensor


class Forcing(NamedTuple):
    """The random inputs of some steps. With the copies at their start, they are the *controls* of a forecast.

    Attributes:
        dt: The length of a step.
        steps: How many there are.
        noise: The model's standard normals, `[steps, B, E, n]`, or None for a deterministic flow.
        kicks: What is added to the tracers after each step, `[steps, B, E, 2L]`, or None.
    """

    dt: float
    steps: int
    noise: Tensor | None
    kicks: Tensor | None = None


class Forecaster:
    """Draws the noise of an ensemble of this many `members`, and runs the context's flow with what it is `learning`."""

    def __init__(self, context: Context, members: int, learning: Learning) -> None:
        self.learning = learning
        self.context = context
        self.members = members
        self._numbers_a_step = context.batch * members * context.flow.basis.size
        self._drawn_steps = range(0)
        self._drawn = context.zeros(0)

    def chunks(self, steps: range) -> list[range]:
        """Cut some steps into parts whose forcing is small enough to draw at once."""
        length = max(len(steps) if self.context.flow.is_deterministic else _CHUNK_NUMBERS // self._numbers_a_step, 1)
        return [steps[start : start + length] for start in range(0, len(steps), length)]

    def draw(self, dt: float, steps: range, purpose: str) -> Forcing:
        """Draw the noise of the steps with these numbers, from the stream named `purpose`."""
        if self.context.flow.is_deterministic:
            return Forcing(dt, len(steps), None)
        if purpose != CYCLE_NOISE:
            return Forcing(dt, len(steps), self._normals(steps, purpose))
        # An interval's noise is little work beside the calls that draw it, so that of the next few is drawn with it.
        if steps.start < self._drawn_steps.start or steps.stop > self._drawn_steps.stop:
            intervals = max(_CACHED_NUMBERS // (len(steps) * self._numbers_a_step), 1)
            self._drawn_steps = range(steps.start, steps.start + intervals * len(steps))
            self._drawn = self._normals(self._drawn_steps, purpose)
        return Forcing(dt, len(steps), self._drawn.narrow(0, steps.start - self._drawn_steps.start, len(steps)))

    def _normals(self, steps: range, purpose: str) -> Tensor:
        keys = self.context.streams.keys(purpose)
        size = self.context.flow.basis.size
        noise = torch.empty(len(steps), len(keys), self.members, size, dtype=self.context.dtype, device="cpu")
        for run, key in enumerate(keys):
            normal_for_members(noise.numpy(), run, key, steps.start)
        return upload(noise, self.context.device)

    def forecast(self, start: Copies, forcing: Forcing) -> Copies:
        """Step the members, and carry their tracers."""
        flow = self.context.flow
        # With the runs as the last leading axis, each run meets its own model of a batch.
        has_batch = flow.linear_model is not None and bool(flow.linear_model.batch_shape)

        def turned(tensor: Tensor, first: int = 0) -> Tensor:
            return tensor.transpose(first, first + 1) if has_batch else tensor

        # A user's flow may have a `carry` of its own that takes neither of these.
        optional: dict[str, Any] = {}
        if forcing.kicks is not None:
            optional["kicks"] = turned(forcing.kicks, 1).unflatten(-1, (-1, 2))
        if self.learning.names:
            optional["parameters"] = self.learning.values(turned(start.parameters))
        noise = None if forcing.noise is None else turned(forcing.noise, 1)
        places = turned(start.places).unflatten(-1, (-1, 2))
        members, places = flow.carry(turned(start.members), places, forcing.dt, forcing.steps, noise, **optional)
        return Copies(turned(members), turned(places.flatten(-2)), start.parameters)
