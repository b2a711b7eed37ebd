"""What a flow is."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.paths import states_at
from lagtorch.kernels.members import Dynamics
from lagtorch.parallel import Progress, silent
from lagtorch.streams import Streams

if TYPE_CHECKING:
    from lagtorch.flows.linear import LinearModel

CLIMATE_SPIN_UP = 100.0
CLIMATE_DURATION = 1000.0
CLIMATE_SPACING = 0.02


class Protocol(NamedTuple):
    """How a flow is run, observed and scored, unless a run's settings say otherwise. All are in the flow's time units.

    Attributes:
        dt: The model's step, if the flow has one of its own.
        duration: The length of a record.
        tracer_noise: The tracers' diffusion, sigma_x.
        fix_interval: The time between a tracer's fixes. None means every step.
        fix_error: The standard deviation of each coordinate of a fix.
        spin_up: How long the truth runs before the record begins.
        first_score: The first time that is scored.
        score_interval: The time between scored times.
        frame_interval: The time between the states that are kept for figures.
        window: How long a part of the record, in its middle, keeps its estimates for figures.
        window_interval: The time between those estimates, if it is not `frame_interval`.
        tracer_scheme: How the true tracers are stepped: "euler" or "heun".
    """

    dt: float | None = None
    duration: float = 400
    tracer_noise: float = 0.25
    fix_interval: float | None = None
    fix_error: float = 0.0
    spin_up: float = 0.0
    first_score: float = 3.0
    score_interval: float = 1.0
    frame_interval: float = 0.1
    window: float = 30.0
    window_interval: float | None = None
    tracer_scheme: str = "euler"


class Flow:
    """Equations for the coefficients of a basis. A subclass sets `basis` and defines `init` and `step`.

    Everything else has a default. A state is `[..., n]` with any leading axes. A flow draws no random numbers itself:
    it is given standard normals of the state's shape.

    Attributes:
        basis: Turns a state into a velocity field.
        parts: Parts of the motion that are also scored on their own, by name.
        protocol: The defaults for running and scoring the flow.
        is_deterministic: Whether `step` ignores its noise, so that none needs to be drawn.
    """

    basis: Basis
    parts: Mapping[str, Part] = MappingProxyType({})
    protocol: Protocol = Protocol()
    is_deterministic: bool = False

    def init(self, noise: Tensor) -> Tensor:
        """Turn standard normals `[..., n]` into a draw of the first state `[..., n]`."""
        raise NotImplementedError

    def step(self, state: Tensor, dt: float, noise: Tensor) -> Tensor:
        """Step the equations.

        Args:
            state: The coefficients, `[..., n]`.
            dt: The length of the step.
            noise: Standard normals, `[..., n]`.

        Returns:
            The state `dt` later, `[..., n]`.
        """
        raise NotImplementedError

    def truncated(self, max_wavenumber: int) -> "Flow":
        """Cut the equations to the modes up to this wavenumber, as `enkbf_reduced` needs."""
        raise LagtorchError("it cuts the equations to their largest modes, and this flow has no `truncated` method.")

    def for_filters(self) -> "Flow":
        """Give the model that filters get. It may be coarser than the truth, with a `protocol.dt` of its own."""
        return self

    def prior(self, streams: Streams, members: int) -> Tensor:
        """Draw the states that an ensemble starts from, `[B, members, n]`."""
        # With the runs next to the coefficients, each run of a batch of models meets its own parameters.
        return self.init(streams.normal("members", self.basis.size, members).permute(2, 0, 1)).transpose(0, 1)

    def climate(self, key: np.uint64, dt: float, progress: Progress = silent) -> tuple[np.ndarray, float]:
        """Make a long free run on the noise of the stream `key`, in steps of `dt`.

        Returns:
            The states after the spin-up `[T, n]`, and the time between them.
        """
        stride = max(round(CLIMATE_SPACING / dt), 1)
        steps = np.arange(round(CLIMATE_SPIN_UP / dt), round((CLIMATE_SPIN_UP + CLIMATE_DURATION) / dt), stride)
        return states_at(self, key, steps, dt, progress=progress), stride * dt

    def carry(
        self, states: Tensor, places: Tensor, dt: float, steps: int, noise: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Step several states, and carry noiseless tracers through each by Heun's rule.

        Args:
            states: `[..., n]`.
            places: Each state's own tracers, `[..., L, 2]`.
            dt: The length of a step.
            steps: How many to take.
            noise: Standard normals `[steps, ..., n]`, or None for a deterministic flow.

        Returns:
            The states and the places after those steps.
        """
        for step in range(steps):
            before = self.basis.velocity(states, places)
            states = self.step(states, dt, torch.zeros_like(states) if noise is None else noise[step])
            after = self.basis.velocity(states, places + dt * before)
            places = places + dt / 2 * (before + after)
        return states, places

    @property
    def has_fused_carry(self) -> bool:
        """Whether the flow has a CPU loop of its own for `carry`. Truths and ensemble forecasts then use it."""
        return False

    def carry_fused(self, states: Tensor, places: Tensor, dt: float, steps: int) -> tuple[Tensor, Tensor]:
        """Do as `carry` does for a deterministic flow, on the CPU and without gradients."""
        raise NotImplementedError

    def linearise(self, state: Tensor, dt: float) -> tuple[Tensor, Tensor, Tensor]:
        """Linearise a step about `state` `[B, n]`, by automatic differentiation.

        Returns:
            The noiseless step `[B, n]`, its derivative `[B, n, n]`, and the covariance that the noise adds.
        """

        def summed_step(states: Tensor, noise: Tensor) -> Tensor:
            # Runs are independent, so the derivative of their sum holds each one's own.
            return self.step(states, dt, noise).sum(0)

        quiet = torch.zeros_like(state)
        by_state, by_noise = torch.func.jacrev(summed_step, (0, 1))(state, quiet)
        by_noise = by_noise.transpose(0, 1)
        return self.step(state, dt, quiet), by_state.transpose(0, 1), by_noise @ by_noise.mT

    @property
    def linear_model(self) -> "LinearModel | None":
        """The flow as a linear stochastic model, if it is one. The exact filter needs this."""
        return None

    @property
    def requires_grad(self) -> bool:
        """Whether gradients are to reach the flow's parameters, which no kernel allows."""
        return False

    @property
    def has_kernel(self) -> bool:
        """Whether the fused CPU loops can step this flow, from what `kernel_dynamics` gives."""
        return False

    def kernel_dynamics(self, lengths: np.ndarray, dtype: np.dtype) -> Dynamics:
        """Give the equations as the kernels take them, for steps of these lengths."""
        raise NotImplementedError
