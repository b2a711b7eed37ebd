"""What a flow is."""

from typing import Protocol

from torch import Tensor

from lagtorch.flows.basis import Basis


class Flow(Protocol):
    """Stochastic equations for the coefficients of a basis.

    `noise` is standard normal and shaped like the state, [..., n], with any leading axes. A flow draws none itself.
    It may also have `parts`, a dict of `Part`s that are scored on their own.
    """

    basis: Basis

    def init(self, noise: Tensor) -> Tensor:
        """A draw of the first state."""

    def step(self, state: Tensor, dt: float, noise: Tensor) -> Tensor:
        """The state `dt` later."""
