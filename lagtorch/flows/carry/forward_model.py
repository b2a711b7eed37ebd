"""Chooses the way in which `Flow.carry` runs, and bounds the memory of its gradient."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from lagtorch.flows.carry.in_kernel import carry_in_kernel
from lagtorch.flows.carry.in_torch import carry_in_torch
from lagtorch.flows.carry.inputs import CarryInputs, is_transformed
from lagtorch.flows.cost import counting
from lagtorch.kernels.carry.interface import CarryKernel

if TYPE_CHECKING:
    from lagtorch.flows.base import Flow

# A gradient keeps at most about this many numbers. A longer forecast keeps checkpoints, and takes its steps again.
_KEPT_NUMBERS = 2**23


def run_forward_model(flow: "Flow", inputs: CarryInputs) -> tuple[Tensor, Tensor]:
    """Give the states and the places after the steps, from inputs that have been checked."""
    if not inputs.steps or not inputs.states.numel():
        return inputs.states, inputs.places
    if is_transformed():
        return carry_in_torch(flow, inputs)
    suits_a_kernel = _suits_a_kernel(flow, inputs)
    kernel = flow._carry_kernel() if suits_a_kernel else None

    def run(part: CarryInputs) -> tuple[Tensor, Tensor]:
        return carry_in_torch(flow, part) if kernel is None else carry_in_kernel(flow, kernel, part)

    if torch.is_grad_enabled() and (flow.requires_grad or any(tensor.requires_grad for tensor in inputs.tensors)):
        length = _steps_between_checkpoints(kernel, inputs)
        if length >= inputs.steps:
            return run(inputs)
        ends = inputs.states, inputs.places
        for start in range(0, inputs.steps, length):
            ends = checkpoint(counting(None)(run), inputs.during(start, start + length, *ends), use_reentrant=False)
        return ends
    if suits_a_kernel and flow._has_users_kernel() and len(inputs.tensors) == 2:
        return flow.carry_fused(inputs.states, inputs.places, inputs.dt, inputs.steps)
    return run(inputs)


def _suits_a_kernel(flow: "Flow", inputs: CarryInputs) -> bool:
    if flow._stays_in_torch or not inputs.states.is_cpu or inputs.states.dtype not in (torch.float32, torch.float64):
        return False
    return all(forward_ad.unpack_dual(tensor).tangent is None for tensor in inputs.tensors)


def _steps_between_checkpoints(kernel: CarryKernel | None, inputs: CarryInputs) -> int:
    size = inputs.states.shape[-1]
    tracers = inputs.places.shape[-2]
    # Autograd keeps about a hundred states for a step, and the basis at each tracer.
    numbers = 100 * size + 12 * tracers * min(size, 1000) if kernel is None else kernel.trajectory_numbers(tracers)
    return max(_KEPT_NUMBERS // (numbers * inputs.states.shape[:-1].numel()), 1)
