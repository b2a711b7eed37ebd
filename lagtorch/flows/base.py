"""What a flow is."""

import copy
import inspect
from collections.abc import Mapping
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_number
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.carry.forward_model import run_forward_model
from lagtorch.flows.carry.in_kernel import carry_in_kernel
from lagtorch.flows.carry.in_torch import carry_in_torch
from lagtorch.flows.carry.inputs import CarryInputs, checked_inputs
from lagtorch.flows.cost import counted
from lagtorch.flows.paths import states_at
from lagtorch.kernels.carry.interface import CarryKernel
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
    _stays_in_torch: bool = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in ("step", "carry", "carry_fused", "linearise"):
            method = inspect.getattr_static(cls, name)
            if inspect.isfunction(method) and not hasattr(method, "is_counted"):
                setattr(cls, name, counted(method))

    def init(self, noise: Tensor) -> Tensor:
        """Turn standard normals `[..., n]` into a draw of the first state `[..., n]`."""
        raise NotImplementedError

    @counted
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

    @counted
    def carry(
        self,
        states: Tensor,
        places: Tensor,
        dt: float,
        steps: int,
        noise: Tensor | None = None,
        kicks: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Step states, and carry each one's own tracers by Heun's rule. This is the forward model of every filter.

        Gradients reach all five tensor arguments. On a CPU a built-in flow runs in a kernel, and its gradient in that
        kernel's adjoint. Anywhere else, and under `torch.func` or `torch.compile`, it runs in plain torch.

        Args:
            states: The coefficients, `[..., n]`, with any leading axes or none.
            places: The (x, y) of each state's tracers, `[..., L, 2]`. L may be 0.
            dt: The length of a step.
            steps: How many to take.
            noise: Standard normals for the flow's forcing, `[steps, ..., n]`. None is no noise.
            kicks: A displacement that is added to each tracer after each step, `[steps, ..., L, 2]`.
            parameters: Each state's own value `[...]` of some of the options in `parameter_values`, by name. An
                option that is a list has its own axis last.

        Returns:
            The states and the places after those steps. The places are not folded into the square.
        """
        given = CarryInputs(states, places, dt, steps, noise, kicks, {} if parameters is None else parameters)  # type: ignore[arg-type]
        return run_forward_model(self, checked_inputs(self, given))

    def parameter_values(self) -> dict[str, Tensor]:
        """Give the options that `carry` can vary from state to state, with the flow's own values.

        By default they are the flow's attributes that are real numbers or tensors of them.
        """
        return real_attributes(self)

    def in_torch(self) -> Self:
        """Give a copy whose `carry` takes no kernel. Second derivatives need that."""
        plain = copy.copy(self)
        plain._stays_in_torch = True
        return plain

    def _with_parameters(self, values: Mapping[str, Tensor]) -> "Flow":
        """Make a copy in which some options are these tensors."""
        changed = copy.copy(self)
        vars(changed).update(values)
        return changed

    def _check_parameter(self, name: str, lowest: float) -> None:
        """Refuse a parameter whose lowest value cannot work."""
        require_number(name, lowest)

    def _carry_kernel(self) -> CarryKernel | None:
        """Give the kernel that does what `step` and Heun's rule do, if there is one."""
        return None

    def _coefficients(self, dt: float, dtype: torch.dtype) -> Tensor:
        """Give that kernel's table `[..., rows, columns]` for steps of this length, on the CPU."""
        raise NotImplementedError

    def _has_users_kernel(self) -> bool:
        return type(self).carry_fused is not Flow.carry_fused and self.has_fused_carry

    @property
    def has_fused_carry(self) -> bool:
        """Whether `carry` has a compiled CPU loop. A flow of yours may say so, and define `carry_fused`."""
        return self._carry_kernel() is not None

    @counted
    def carry_fused(self, states: Tensor, places: Tensor, dt: float, steps: int) -> tuple[Tensor, Tensor]:
        """Do as `carry` does on the CPU, with no noise and no gradients. `carry` calls yours where it can."""
        inputs = checked_inputs(self, CarryInputs(states, places, dt, steps, None, None, {}))
        kernel = self._carry_kernel()
        with torch.no_grad():
            return carry_in_torch(self, inputs) if kernel is None else carry_in_kernel(self, kernel, inputs)

    @counted
    def linearise(self, state: Tensor, dt: float) -> tuple[Tensor, Tensor, Tensor]:
        """Linearise a step about `state` `[B, n]`, by automatic differentiation.

        Returns:
            The noiseless step `[B, n]`, its derivative `[B, n, n]`, and the covariance that the noise adds.
        """

        def summed_step(states: Tensor, noise: Tensor) -> Tensor:
            # Runs are independent, so the derivative of their sum holds each one's own.
            return self.step(states, dt, noise).sum(0)

        quiet = torch.zeros_like(state)
        grad_state, grad_noise = torch.func.jacrev(summed_step, (0, 1))(state, quiet)
        grad_noise = grad_noise.transpose(0, 1)
        return self.step(state, dt, quiet), grad_state.transpose(0, 1), grad_noise @ grad_noise.mT

    @property
    def linear_model(self) -> "LinearModel | None":
        """The flow as a linear stochastic model, if it is one. The exact filter needs this."""
        return None

    @property
    def requires_grad(self) -> bool:
        """Whether gradients are to reach the flow's parameters, which no filter's own kernel allows."""
        return False

    @property
    def has_kernel(self) -> bool:
        """Whether the kernels of truths and of step-by-step filters can step this flow, by `kernel_dynamics`."""
        return False

    def kernel_dynamics(self, lengths: np.ndarray, dtype: np.dtype) -> Dynamics:
        """Give the equations as the kernels take them, for steps of these lengths."""
        raise NotImplementedError


def real_attributes(holder: object) -> dict[str, Tensor]:
    """Find the public attributes of an object, or of its class, that are real numbers or tensors of them."""
    found = {}
    weights = holder.named_parameters(recurse=False) if isinstance(holder, torch.nn.Module) else ()
    for name, value in [*inspect.getmembers_static(holder), *weights]:
        if name.startswith("_") or isinstance(value, bool):
            continue
        if isinstance(value, Real):
            found[name] = torch.tensor(value, dtype=torch.float64)
        elif isinstance(value, Tensor) and value.is_floating_point():
            found[name] = value
    return found
