"""The definition of `Flow.carry`, in plain torch. It serves any flow, any device and any kind of derivative."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, describe
from lagtorch.flows.carry.inputs import CarryInputs, is_transformed

if TYPE_CHECKING:
    from lagtorch.flows.base import Flow


def carry_in_torch(flow: "Flow", inputs: CarryInputs) -> tuple[Tensor, Tensor]:
    """Give the states and the places after the steps."""
    if not inputs.parameters:
        return _take_steps(flow, inputs)
    if flow._carry_kernel() is not None:  # the built-in equations take a value for each state
        return _take_steps(flow._with_parameters(inputs.parameters), inputs)
    return _take_steps_state_by_state(flow, inputs)


def _take_steps(flow: "Flow", inputs: CarryInputs) -> tuple[Tensor, Tensor]:
    """Step the flow, and move the tracers by Heun's rule."""
    states, places, dt, steps, noise, kicks, _ = inputs
    noises = [torch.zeros_like(states)] * steps if noise is None else noise.unbind()
    each_kick = [None] * steps if kicks is None else kicks.unbind()
    for draws, kick in zip(noises, each_kick, strict=True):
        if not places.shape[-2]:
            states = flow.step(states, dt, draws)
            continue
        before = flow.basis.velocity(states, places)
        states = flow.step(states, dt, draws)
        after = flow.basis.velocity(states, places + dt * before)
        places = places + dt / 2 * (before + after)
        if kick is not None:
            places = places + kick
    return states, places


def _take_steps_state_by_state(flow: "Flow", inputs: CarryInputs) -> tuple[Tensor, Tensor]:
    """Let a user's `step` see one state and a single value of each parameter, which is what it was written for."""

    def one_state(given: dict[str, Tensor], values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return _take_steps(flow._with_parameters(values), inputs._replace(**given))  # type: ignore[arg-type]

    axes = {"states": 0, "places": 0, "noise": 1, "kicks": 1}
    given = {name: getattr(inputs, name) for name in axes if getattr(inputs, name) is not None}
    all_states = one_state
    for _ in inputs.states.shape[:-1]:
        all_states = torch.vmap(all_states, in_dims=({name: axes[name] for name in given}, 0))
    if not is_transformed():
        _require_effect(flow, inputs)
    try:
        return all_states(given, inputs.parameters)
    except (RuntimeError, TypeError) as error:
        raise LagtorchError(
            f"The flow's step cannot take {' and '.join(inputs.parameters)} as a tensor for each state. Compute with "
            f"torch, not with math or numpy, and use torch.where in place of if. It raised {describe(error)}"
        ) from error


@torch.no_grad()
def _require_effect(flow: "Flow", inputs: CarryInputs) -> None:
    """Refuse a parameter that `step` never reads, such as one that only the constructor has used."""
    state = inputs.states.new_full((1, flow.basis.size), 0.1)
    usual = flow.step(state.clone(), inputs.dt, state)
    for name in inputs.parameters:
        spoilt = flow._with_parameters({name: flow.parameter_values()[name].to(state) * torch.nan})
        try:
            is_unread = torch.equal(spoilt.step(state.clone(), inputs.dt, state), usual)
        except (RuntimeError, TypeError, ValueError):
            continue  # it was read
        if is_unread:
            raise LagtorchError(f"The parameter {name} would have no effect: the flow's step never reads self.{name}.")
