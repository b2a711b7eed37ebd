"""`Flow.carry` in a CPU kernel, whose adjoint gives the gradients.

A kernel knows a flow as a table of coefficients. The flow computes that table from its options in torch, so autograd
takes the adjoint's gradient on from the table to any parameter.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.flows.carry.inputs import CarryInputs
from lagtorch.kernels.carry.interface import CarryKernel, Inputs, Trajectory

if TYPE_CHECKING:
    from lagtorch.flows.base import Flow

_USE_TORCH = "The adjoint kernel of carry gives plain first derivatives only. For {}, call flow.in_torch().carry."


def carry_in_kernel(flow: "Flow", kernel: CarryKernel, inputs: CarryInputs) -> tuple[Tensor, Tensor]:
    """Give the states and the places after the steps."""
    states, places, dt, steps, noise, kicks, parameters = inputs
    table = (flow._with_parameters(parameters) if parameters else flow)._coefficients(dt, states.dtype)
    if table.ndim > 2:
        table = table.expand(*states.shape[:-1], -1, -1)
    tensors = (states, places, None if flow.is_deterministic else noise, kicks, table)
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors):
        return _CarryWithAdjoint.apply(kernel, dt, steps, *tensors)
    new_states, new_places, _ = kernel.forward(_as_arrays(*tensors), dt, steps, keep=False)
    return _shaped_like(states, new_states), _shaped_like(places, new_places)


def _as_arrays(states: Tensor, places: Tensor, noise: Tensor | None, kicks: Tensor | None, table: Tensor) -> Inputs:
    """Join the leading axes into one."""
    flat = _array(states).reshape(-1, states.shape[-1])
    tracers = (len(flat), *places.shape[-2:])

    def for_each_step(draws: Tensor | None, shape: tuple[int, ...]) -> np.ndarray:
        return np.empty((0, *shape), flat.dtype) if draws is None else _array(draws).reshape(len(draws), *shape)

    return Inputs(
        flat,
        _array(places).reshape(tracers),
        for_each_step(noise, flat.shape),
        for_each_step(kicks, tracers),
        _array(table).reshape(-1, *table.shape[-2:]),
    )


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=tensor.requires_grad or tensor.is_neg())  # forcing is slow


def _shaped_like(tensor: Tensor, array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.reshape(tensor.shape))


class _CarryWithAdjoint(torch.autograd.Function):
    """Takes a kernel, the step, their number, and then the arguments of `_as_arrays`."""

    @staticmethod
    def forward(context: Any, kernel: CarryKernel, dt: float, steps: int, *tensors: Any) -> tuple[Tensor, Tensor]:
        states, places, trajectory = kernel.forward(_as_arrays(*tensors), dt, steps, keep=True)
        context.kernel = kernel
        context.dt = dt
        context.save_for_backward(*tensors, *map(torch.from_numpy, trajectory))
        return _shaped_like(tensors[0], states), _shaped_like(tensors[1], places)

    @staticmethod
    def backward(context: Any, grad_states: Tensor, grad_places: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise LagtorchError(_USE_TORCH.format("second derivatives"))
        *tensors, flow_path, tracer_path = context.saved_tensors
        inputs = _as_arrays(*tensors)
        *_, wants_noise, wants_kicks, wants_table = wanted = context.needs_input_grad[3:]
        try:
            at_end = _as_arrays(grad_states, grad_places, None, None, tensors[-1])
        except RuntimeError as error:
            raise LagtorchError(_USE_TORCH.format("a batch of gradients at once")) from error
        tables = len(inputs.states) if wants_table else 0
        grads = Inputs(
            at_end.states.copy(),
            at_end.places.copy(),
            np.empty_like(inputs.noise) if wants_noise else at_end.noise,
            np.empty_like(inputs.kicks) if wants_kicks else at_end.kicks,
            np.empty((tables, *inputs.coefficients.shape[1:]), inputs.states.dtype),
        )
        context.kernel.backward(inputs, context.dt, Trajectory(flow_path.numpy(), tracer_path.numpy()), grads)
        if tensors[-1].ndim == 2:  # one table served all the states
            grads = grads._replace(coefficients=grads.coefficients.sum(0))
        found = zip(tensors, grads, wanted, strict=True)
        return None, None, None, *(_shaped_like(tensor, grad) if wants else None for tensor, grad, wants in found)
