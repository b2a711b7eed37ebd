"""Free runs of a flow, always in float64 on the CPU.

The topographic model is chaotic, and torch rounds differently for different batches and devices. One kernel, run on
one seed at a time, makes a seed's path the same in every run.
"""

from collections.abc import Iterator

import numpy as np
import torch

from lagtorch.flows.flow import Flow
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.topographic import TopographicModel
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.noise import normal
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES
from lagtorch.kernels.truth import flow_steps
from lagtorch.parallel import Progress, silent

CLIMATE_SPIN_UP, CLIMATE_DURATION, CLIMATE_SPACING = 100.0, 1000.0, 0.02
_CHUNK_NUMBERS = 200_000


def has_kernel(flow: object) -> bool:
    """A subclass may step in its own way, so it does not count."""
    return type(flow) in (LinearModel, TopographicModel)


def dynamics(flow: Flow, lengths: np.ndarray, dtype: np.dtype) -> Dynamics:
    """A flow that `has_kernel` as kernels take it, for steps of these lengths."""
    layout = Layout(flow.basis.size)
    if isinstance(flow, LinearModel):
        tables = flow.select(0).tables(torch.from_numpy(lengths)).numpy(force=True)
    else:
        assert isinstance(flow, TopographicModel)
        tables = flow.table[None]
    return Dynamics(isinstance(flow, LinearModel), layout.used.stop, layout.pad(tables.astype(dtype)))


def path_chunks(
    flow: Flow, key: np.uint64, steps: int, dt: float, first: np.ndarray | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Yields a step's number and the padded states from it on. A chunk ends with the state that starts the next."""
    size = flow.basis.size
    layout = Layout(size)
    if first is None:
        first = flow.init(torch.from_numpy(normal(key, 0, 1, size)).double()).numpy(force=True)[0]
    fused = dynamics(flow, np.array([dt]), np.dtype(float)) if has_kernel(flow) else None
    length = max(_CHUNK_NUMBERS // size, 1) if fused else 1000
    path, scratch, noise = workspace(length + 1, layout.width), workspace(3, layout.width, LANES), layout.width * LANES
    path[0, layout.used] = first
    for start in range(0, steps, length):
        draws = np.ascontiguousarray(normal(key, start + 1, min(start + length, steps) + 1, size))
        if fused:
            flow_steps(path, fused, dt, draws, workspace(noise, dtype=np.float32), scratch)
        else:
            _step_in_torch(flow, torch.from_numpy(path)[:, None, layout.used], dt, torch.from_numpy(draws).double())
        yield start, path[: len(draws) + 1]
        path[0] = path[len(draws)]


@torch.no_grad()
def _step_in_torch(flow: Flow, path: torch.Tensor, dt: float, draws: torch.Tensor) -> None:
    state = path[0].clone()
    for step, noise in enumerate(draws[:, None]):
        path[step + 1] = state = flow.step(state, dt, noise)


def keep_states(out: np.ndarray, steps: np.ndarray, start: int, chunk: np.ndarray) -> None:
    """Copy those of the sorted `steps` that a chunk holds to their rows of `out`."""
    rows = slice(*np.searchsorted(steps, [start, start + len(chunk)]))
    out[rows] = chunk[steps[rows] - start, Layout(out.shape[1]).used]


def states_at(
    flow: Flow,
    key: np.uint64,
    steps: np.ndarray,
    dt: float,
    first: np.ndarray | None = None,
    progress: Progress = silent,
) -> np.ndarray:
    states = np.empty((len(steps), flow.basis.size))
    for start, chunk in path_chunks(flow, key, int(steps[-1]), dt, first):
        keep_states(states, steps, start, chunk)
        progress(start / steps[-1])
    return states


def climate_run(flow: Flow, key: np.uint64, dt: float, progress: Progress = silent) -> tuple[np.ndarray, float]:
    """A long run after its spin-up, [T, n], and the time between its states."""
    stride = max(round(CLIMATE_SPACING / dt), 1)
    steps = np.arange(round(CLIMATE_SPIN_UP / dt), round((CLIMATE_SPIN_UP + CLIMATE_DURATION) / dt), stride)
    return states_at(flow, key, steps, dt, progress=progress), stride * dt
