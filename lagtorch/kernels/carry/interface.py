"""What `Flow.carry` hands to a kernel, and what it gets back."""

from typing import NamedTuple, Protocol

from numpy import ndarray


class Inputs(NamedTuple):
    """The inputs of a forecast of S states, or the gradients to them. All are C-ordered, in one precision.

    Attributes:
        states: `[S, n]`.
        places: `[S, L, 2]`.
        noise: `[steps, S, n]`. It has no steps if there is none, or if its gradient is not wanted.
        kicks: `[steps, S, L, 2]`, or likewise no steps.
        coefficients: The flow's table for each state, `[S, rows, columns]`. A single table serves all states. The
            gradient has a table for each state, or none if it is not wanted.
    """

    states: ndarray
    places: ndarray
    noise: ndarray
    kicks: ndarray
    coefficients: ndarray


class Trajectory(NamedTuple):
    """What a forecast passed through, which its adjoint walks back along. Each kernel has a layout of its own."""

    flow: ndarray
    tracers: ndarray


class CarryKernel(Protocol):
    """The forecast of one kind of flow with its tracers, and the adjoint of that forecast."""

    def trajectory_numbers(self, tracers: int) -> int:
        """Count the numbers that a trajectory keeps for one step of one state."""

    def forward(self, inputs: Inputs, dt: float, steps: int, keep: bool) -> tuple[ndarray, ndarray, Trajectory]:
        """Give the states and the places after the steps, and the trajectory, which is empty unless it is kept."""

    def backward(self, inputs: Inputs, dt: float, trajectory: Trajectory, grads: Inputs) -> None:
        """Fill in `grads`. On entry its states and places are the gradients to the forecast's end."""
