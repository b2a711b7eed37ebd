"""What happens when a user sets an attribute of a built-in flow, as in `flow.beta = 1`."""

import copy
from collections.abc import Collection
from numbers import Number
from typing import Self

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_positive
from lagtorch.flows.base import Flow


def plain_number(value: float | Tensor) -> float:
    """Read the value of an option that may be a tensor."""
    return value.item() if isinstance(value, Tensor) and value.ndim == 0 else value  # type: ignore[return-value]


class FlowWithOptions(Flow):
    """A flow that computes tables from its options, in `__post_init__`. Setting an option computes them again.

    Setting a number that nothing would read is refused, unless the flow is of a user's subclass.
    """

    _options: Collection[str] = ()  # their names, from the end of `__post_init__` on
    _real_options: Collection[str] = ()  # those that are real numbers in the equations
    _never_negative: Collection[str] = ()

    def parameter_values(self) -> dict[str, Tensor]:
        """Give the real options of the equations, and the attributes that a subclass has added."""
        added = {name: value for name, value in super().parameter_values().items() if name not in self._options}
        return {name: torch.as_tensor(vars(self)[name], dtype=torch.float64) for name in self._real_options} | added

    def _check_parameter(self, name: str, lowest: float) -> None:
        super()._check_parameter(name, lowest)
        if name in self._never_negative:
            require_positive(name, lowest, or_zero=True)

    def __post_init__(self) -> None:
        raise NotImplementedError

    def _with(self, **options: object) -> Self:
        """Make a copy with other options."""
        changed = copy.copy(self)
        vars(changed).update(options, _options=())
        changed.__post_init__()
        return changed

    def __setattr__(self, name: str, value: object) -> None:
        is_unread = isinstance(value, Number) and not name.startswith("_") and not hasattr(self, name)
        if name in self._options:
            vars(self).update(vars(self._with(**{name: value})))
        elif self._options and is_unread and type(self).__module__.startswith("lagtorch."):
            raise LagtorchError(
                f"Setting {name} on a {type(self).__name__} would have no effect. Make the flow with it, as in "
                f"make_flow(NAME, {name}={value!r})."
            )
        else:
            super().__setattr__(name, value)
