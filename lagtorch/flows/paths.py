"""Free runs of a flow, always in float64 on the CPU.

The topographic model is chaotic, and torch rounds differently for different batches and devices. One kernel, run on
one seed at a time, makes a seed's path the same in every run.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch

from lagtorch.flows.cost import counting
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.noise import normal
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES
from lagtorch.kernels.truth import flow_steps
from lagtorch.limits import require_steps
from lagtorch.parallel import Progress, silent

if TYPE_CHECKING:
    from lagtorch.flows.base import Flow

_CHUNK_NUMBERS = 200_000
_LONGEST_EAGER_CHUNK = 1000


def first_state(flow: "Flow", key: np.uint64, dt: float) -> np.ndarray:
    """Draw the state `[n]` at which a record begins, after the flow's spin-up."""
    noise = torch.from_numpy(normal(key, 0, 1, flow.basis.size)).double()
    state = flow.init(noise).numpy(force=True)[0]
    steps = round(flow.protocol.spin_up / dt)
    if not steps:
        return state
    return states_at(flow, ~key, np.array([steps]), dt, state)[0]


def path_chunks(
    flow: "Flow", key: np.uint64, steps: int, dt: float, first: np.ndarray | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Run a flow, a chunk of steps at a time.

    Args:
        flow: The equations.
        key: The stream of its noise.
        steps: How many steps to take.
        dt: Their length.
        first: The state to start from, `[n]`. By default it is drawn.

    Yields:
        A step's number, and the states from that step on, padded as `Layout` says. A chunk ends with the state that
        starts the next, and its memory is used again.
    """
    size = flow.basis.size
    require_steps(f"A run of the flow with a step of {dt:g}", steps, size, "Raise dt, or lower spin_up")
    layout = Layout(size)
    dynamics = flow.kernel_dynamics(np.array([dt]), np.dtype(float)) if flow.has_kernel else None
    length = max(_CHUNK_NUMBERS // size, 1)
    if dynamics is None:
        length = min(length, _LONGEST_EAGER_CHUNK)
    path = workspace(length + 1, layout.width)
    path[0, layout.used] = first_state(flow, key, dt) if first is None else first
    for start in range(0, steps, length):
        count = min(length, steps - start)
        if flow.is_deterministic:
            draws = np.zeros((count, size), np.float32)
        else:
            draws = np.ascontiguousarray(normal(key, start + 1, start + count + 1, size))
        if dynamics is None:
            _fill_path(flow, torch.from_numpy(path)[:, None, layout.used], dt, torch.from_numpy(draws).double())
        else:
            noise = workspace(layout.width * LANES, dtype=np.float32)
            flow_steps(path, dynamics, dt, draws, noise, workspace(3, layout.width, LANES))
        yield start, path[: count + 1]
        path[0] = path[count]


@torch.no_grad()
@counting(None)
def _fill_path(flow: "Flow", path: torch.Tensor, dt: float, draws: torch.Tensor) -> None:
    state = path[0].clone()
    no_tracers = state.new_zeros(1, 0, 2)
    for step, noise in enumerate(draws[:, None]):
        state, _ = flow.carry(state, no_tracers, dt, 1, None if flow.is_deterministic else noise[None])
        path[step + 1] = state


def keep_states(out: np.ndarray, steps: np.ndarray, start: int, chunk: np.ndarray) -> None:
    """Copy those of the sorted `steps` that a chunk from step `start` holds to their places in `out`."""
    held = slice(*np.searchsorted(steps, [start, start + len(chunk)]))
    out[held] = chunk[steps[held] - start]


def states_at(
    flow: "Flow",
    key: np.uint64,
    steps: np.ndarray,
    dt: float,
    first: np.ndarray | None = None,
    progress: Progress = silent,
) -> np.ndarray:
    """Run a flow as `path_chunks` does, and keep the states `[K, n]` at the increasing `steps` `[K]`."""
    states = np.empty((len(steps), flow.basis.size))
    used = Layout(flow.basis.size).used
    for start, chunk in path_chunks(flow, key, int(steps[-1]), dt, first):
        keep_states(states, steps, start, chunk[:, used])
        progress(start / steps[-1])
    return states
