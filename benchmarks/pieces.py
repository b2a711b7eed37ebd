"""Time the pieces of the EnKBF's kernel and of the exact filter's, each alone in a warm cache.

python benchmarks/pieces.py
"""

import timeit
from collections.abc import Callable

import numba
import numpy as np

import lagtorch
from lagtorch.flows.presets import balanced_basis
from lagtorch.kernels import algebra, ensemble, frame, jit, members, noise, observe, update

TRACERS = 6
CALLS = 100
RANDOM = np.random.default_rng(1000)
STEP = observe.Chunk(0, np.full(1, 1e-3), *RANDOM.random((2, 1, TRACERS, 2)), np.ones((1, TRACERS)), 100.0, np.zeros(1))


def show(label: str, piece: Callable[..., object], *arguments: object) -> None:
    """Print the least time that a piece takes, from a compiled loop."""

    @numba.njit(**jit._OPTIONS)
    def loop(given: tuple) -> None:
        for _ in range(CALLS):
            piece(*given)

    seconds = min(timeit.repeat(lambda: loop(arguments), number=1, repeat=300))
    print(f"| {label} | {1e6 * seconds / CALLS:.1f} |", flush=True)


def observing(title: str, basis: lagtorch.Basis) -> update.Analysis:
    """Begin a table, with the piece that both filters have."""
    print(f"\n| {title} | µs |\n|---|--:|")
    analysis = update.make_analysis(TRACERS, observe.Layout(basis.size), np.float64)
    show(
        "the basis at the tracers", observe.whiten, basis.observer(TRACERS), STEP, 0, analysis.operator, analysis.values
    )
    return analysis


def enkbf() -> None:
    flow = lagtorch.make_flow("regime2")
    analysis = observing("EnKBF", flow.basis)
    dynamics = flow.kernel_dynamics(STEP.lengths, np.dtype(float))
    size = dynamics.size
    room = ensemble.make_ensemble(50, size, analysis.operator, perturbed=False)
    room.members[1:size] = 0.01 * RANDOM.normal(size=room.members[1:size].shape)
    show("normal numbers", noise.fill_normal, room.noise, np.uint64(0), 0)
    show("the members' mean and covariance", ensemble._take_moments, room, size, 1.0)
    show("the Kalman update", update.update, room.mean, room.covariance, analysis, 0)
    show("moving the members", ensemble._move_members, room, analysis.operator, size, 1.0)
    show("their Runge-Kutta step", members.step_members, room.members, dynamics, 0, 1e-6, room.noise, room.scratch)


def exact() -> None:
    model = lagtorch.LinearModel(balanced_basis(6, mean_axes=(0, 1)), damping=0.3, sigma=0.2)
    size = model.basis.size
    analysis = observing(f"exact filter, n = {size}", model.basis)
    layout = observe.Layout(size)
    mean = layout.pad(np.zeros(size))
    covariance = layout.pad_square(np.eye(size))
    moving = frame.make_frame(layout, analysis.operator)
    table = model.kernel_dynamics(STEP.lengths, np.dtype(float)).tables[0]
    factors = analysis.factors[0]
    show("the whole update", frame.update_in_frame, mean, covariance, moving, analysis, 0)
    show("of which the product H P", algebra.multiply_twelve_rows, factors, analysis.operator, covariance[:size])
    show("and subtracting from P", algebra.symmetric_product, covariance, factors, size, -1e-9, True)
    show("the forecast", frame.predict_in_frame, covariance, moving, table)


if __name__ == "__main__":
    enkbf()
    exact()
