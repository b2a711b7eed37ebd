"""The arguments of `Flow.carry`, checked and given the same leading axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_number, unknown_name

if TYPE_CHECKING:
    from lagtorch.flows.base import Flow


class CarryInputs(NamedTuple):
    """All that decides a forecast. `Flow.carry` says what each field means."""

    states: Tensor
    places: Tensor
    dt: float
    steps: int
    noise: Tensor | None
    kicks: Tensor | None
    parameters: dict[str, Tensor]

    @property
    def tensors(self) -> list[Tensor]:
        """Those of the fields that gradients can reach."""
        given = (self.states, self.places, self.noise, self.kicks, *self.parameters.values())
        return [tensor for tensor in given if tensor is not None]

    def during(self, start: int, stop: int, states: Tensor, places: Tensor) -> "CarryInputs":
        """Take the steps from `start` to `stop`, which begin at these states and places."""
        noise, kicks = (None if draws is None else draws[start:stop] for draws in (self.noise, self.kicks))
        return CarryInputs(states, places, self.dt, min(stop, self.steps) - start, noise, kicks, self.parameters)


def is_transformed() -> bool:
    """Say whether `torch.func` or `torch.compile` is at work. Their tensors hold no values that could be read."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def checked_inputs(flow: "Flow", given: CarryInputs) -> CarryInputs:
    """Refuse arguments that cannot work, and expand the others to their common leading axes."""
    require_count("steps", given.steps, 0)
    dt = require_number("dt", given.dt.item() if isinstance(given.dt, Tensor) else given.dt)
    if dt == 0 or (dt < 0 and not flow.is_deterministic):
        raise LagtorchError(f"dt must be positive, not {dt!r}.")
    states = torch.as_tensor(given.states)
    size = flow.basis.size
    if states.shape[-1:] != (size,) or not states.is_floating_point():
        found = f"{states.dtype} {list(states.shape)}"
        raise LagtorchError(f"states must be real numbers of shape [..., {size}], not {found}.")
    places = _like("places", given.places, states)
    if places.ndim < 2 or places.shape[-1] != 2:
        raise LagtorchError(f"places must be [..., L, 2], not {list(places.shape)}.")
    leading = _leading_axes(flow, states, places)
    tracers = places.shape[-2:]
    return CarryInputs(
        _expanded(states, (*leading, size)),
        _expanded(places, (*leading, *tracers)),
        dt,
        given.steps,
        _for_each_step("noise", given.noise, given.steps, leading, (size,), states),
        _for_each_step("kicks", given.kicks, given.steps, leading, tracers, states),
        _checked_parameters(flow, given.parameters, leading, states),
    )


def _like(name: str, values: object, states: Tensor) -> Tensor:
    """Convert to the states' precision and device."""
    if isinstance(values, Tensor) and values.dtype == states.dtype and values.device == states.device:
        return values
    if isinstance(values, Tensor) and values.is_complex():
        raise LagtorchError(f"{name} must be real, not {values.dtype}.")
    try:
        return torch.as_tensor(values, dtype=states.dtype, device=states.device)
    except (TypeError, ValueError) as error:
        raise LagtorchError(f"{name} must be a tensor of numbers: {error}.") from None


def _expanded(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    return tensor if tensor.shape == shape else tensor.expand(shape)


def _leading_axes(flow: "Flow", states: Tensor, places: Tensor) -> torch.Size:
    models = torch.Size() if flow.linear_model is None else flow.linear_model.batch_shape
    if states.shape[:-1] == places.shape[:-2] and not models:
        return states.shape[:-1]
    try:
        return torch.broadcast_shapes(states.shape[:-1], places.shape[:-2], models)
    except RuntimeError:
        batch = f" for a batch of {list(models)} models" if models else ""
        raise LagtorchError(
            f"states [..., n] and places [..., L, 2] must have the same leading axes{batch}, not "
            f"{list(states.shape)} and {list(places.shape)}."
        ) from None


def _fits(shape: torch.Size, leading: torch.Size, own: tuple[int, ...]) -> bool:
    """Say whether a shape ends in `own`, and its other axes broadcast to `leading`."""
    split = len(shape) - len(own)
    if not 0 <= split <= len(leading) or shape[split:] != own:
        return False
    return all(size in (1, wanted) for size, wanted in zip(shape[:split][::-1], leading[::-1], strict=False))


def _for_each_step(
    name: str, values: object, steps: int, leading: torch.Size, own: tuple[int, ...], states: Tensor
) -> Tensor | None:
    if values is None:
        return None
    tensor = _like(name, values, states)
    wanted = (steps, *leading, *own)
    if tensor.shape == wanted:
        return tensor
    if tensor.shape[:1] != (steps,) or not _fits(tensor.shape[1:], leading, own):
        raise LagtorchError(f"{name} must be {list(wanted)}, with the steps first, not {list(tensor.shape)}.")
    return tensor.movedim(0, -1).expand(*leading, *own, steps).movedim(-1, 0)


def _checked_parameters(flow: "Flow", given: object, leading: torch.Size, states: Tensor) -> dict[str, Tensor]:
    if not isinstance(given, Mapping):
        raise LagtorchError(f"parameters must be a dict from options' names to tensors, not {type(given).__name__}.")
    known = flow.parameter_values() if given else {}
    parameters = {}
    for name, values in given.items():
        if name not in known:
            raise unknown_name("parameter of this flow's equations named", str(name), list(known))
        tensor = _like(f"The parameter {name}", values, states)
        own = known[name].shape
        if not _fits(tensor.shape, leading, own):
            raise LagtorchError(f"The parameter {name} must be {[*leading, *own]}, not {list(tensor.shape)}.")
        if tensor.is_cpu and tensor.numel() and not is_transformed():  # elsewhere, reading a value would mean a wait
            require_number(name, tensor.detach().max().item())
            flow._check_parameter(name, tensor.detach().min().item())
        parameters[name] = _expanded(tensor, (*leading, *own))
    return parameters
