"""Condense one run's tracks into one observation for each interval of time.

If the state does not change within an interval, the sums of H'H and H'y over its steps hold all that the tracks say.
The sweeping is fast, so it is not neglected: it is undone by moving the tracers back along their mean drift. Every
position is used, and the cost of learning does not depend on the number of tracers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lagtorch.filters.fused import as_chunk
from lagtorch.filters.learned.swept.passes import PooledTracks
from lagtorch.filters.linear.windows import whiten, windows
from lagtorch.flows.basis import Basis
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.swept_learning import summarise_steps
from lagtorch.kernels.update import make_analysis
from lagtorch.tracers.steps import Schedule, Steps

_CHUNK_NUMBERS = 1 << 19  # numbers in a temporary
_CURVATURE_STRIDE = 4
_JITTER = 1e-8  # of one tracer's information: lets a singular H'H be factorised


class Intervals(NamedTuple):
    """How the N steps of a record are pooled."""

    length: float  # a whole number of the usual steps
    number: int
    of_step: ndarray  # [N]: each step's interval
    delays: ndarray  # [N]: each step's time after the middle of its interval
    schedule: Schedule


def divide_time(schedule: Schedule, interval: float) -> Intervals:
    """Pool a record's steps into intervals of about this length."""
    times = schedule.times()
    steps = max(1, round(interval / schedule.dt))
    elapsed = (times[:-1] - times[0]) / schedule.dt
    index = np.floor((elapsed + 0.5) / steps).astype(np.int64)
    delays = (elapsed - index * steps - (steps - 1) / 2) * schedule.dt
    return Intervals(steps * schedule.dt, int(index[-1]) + 1, index, delays, schedule)


def _chunks(schedule: Schedule) -> Iterator[Steps]:
    length = max(1, _CHUNK_NUMBERS // (2 * schedule.tracks.tracers))
    for start in range(0, schedule.count, length):
        yield schedule.steps(start, min(start + length, schedule.count))


def _unswept_chunks(intervals: Intervals, axes: tuple[int, ...]) -> Iterator[Steps]:
    """Yield the steps, with each place moved along the tracers' mean drift to the middle of its interval."""
    distance = np.zeros((intervals.number, 2))
    time = np.zeros(intervals.number)
    for steps in _chunks(intervals.schedule) if axes else ():
        index = intervals.of_step[steps.first : steps.stop]
        np.add.at(distance, index, np.einsum("sla->sa", steps.moves[0]))
        np.add.at(time, index, (steps.weights[0] > 0).sum(1) * steps.lengths)
    drift = np.isin([0, 1], axes) * distance / np.where(time > 0, time, 1.0)[:, None]
    for steps in _chunks(intervals.schedule):
        some = slice(steps.first, steps.stop)
        offsets = drift[intervals.of_step[some]] * intervals.delays[some, None]
        yield steps._replace(places=steps.places - offsets[:, None])


def _torch_sums(basis: Basis, intervals: Intervals, device: torch.device) -> tuple[Tensor, Tensor]:
    """Add up H'H and H'y over each interval."""
    information = torch.zeros(intervals.number, basis.size, basis.size, dtype=torch.float64, device=device)
    information_vector = torch.zeros_like(information[:, 0])
    for chunk in _unswept_chunks(intervals, basis.mean_axes):
        for _, steps in windows(chunk, basis.size, device):
            operator, values = (part[:, 0] for part in whiten(basis, steps, information_vector))
            index = torch.as_tensor(intervals.of_step[steps.first : steps.stop], device=device)
            information.index_add_(0, index, operator.mT @ operator)
            information_vector.index_add_(0, index, (values[:, None] @ operator)[:, 0])
    return information, information_vector


def _fused_sums(basis: Basis, intervals: Intervals) -> tuple[Tensor, Tensor]:
    layout = Layout(basis.size)
    tracers = intervals.schedule.tracks.tracers
    information = workspace(intervals.number, layout.width, layout.width)
    information_vector = workspace(intervals.number, layout.width)
    room = basis.observer(tracers), make_analysis(tracers, layout, np.float64)
    for steps in _unswept_chunks(intervals, basis.mean_axes):
        summarise_steps(
            information, information_vector, intervals.of_step[steps.first : steps.stop], *room, as_chunk(steps)
        )
    return torch.from_numpy(information[:, layout.used, layout.used]), torch.from_numpy(
        information_vector[:, layout.used]
    )


def _broad_prior(
    information: Tensor, information_vector: Tensor, scales: Tensor, components: int
) -> tuple[Tensor, Tensor]:
    """Guess a broad prior: the tracers' mean velocity, and the rest of their energy shared among the coefficients."""
    mean = torch.zeros_like(scales)
    mean[:components] = information_vector.sum(0)[:components] / information.sum(0).diagonal()[:components]
    # In energy units, E|H'y - J mean|^2 = tr J + energy tr J^2, where J = H'H.
    trace = (information.diagonal(dim1=1, dim2=2) / scales**2).sum()
    excess = ((information_vector - information @ mean) / scales).square().sum() - trace
    square = (torch.linalg.vector_norm(information, dim=0) / scales / scales[:, None]).square().sum()
    return mean, torch.diag(torch.maximum(excess, 1e-3 * trace) / square / scales**2)


def summarise(basis: Basis, intervals: Intervals, device: torch.device, fused: bool) -> PooledTracks:
    """Turn each interval's sums into n observations, by a Cholesky factorisation.

    With `L L' = sum H'H`, the operator is L' and the values are `L^-1 sum H'y`. These have the same two sums.
    """
    information, information_vector = _fused_sums(basis, intervals) if fused else _torch_sums(basis, intervals, device)
    if intervals.schedule.tracks.sparse:
        shares = information.flatten(1).any(1).double().numpy(force=True)
    else:  # neighbouring innovations say nearly the same about the parameters
        shares = _CURVATURE_STRIDE * (np.arange(intervals.number) % _CURVATURE_STRIDE == 0).astype(float)
    scales = torch.as_tensor(np.sqrt(basis.energy_weights), device=device)
    information += torch.diag(_JITTER * intervals.length * (scales / intervals.schedule.tracks.noise) ** 2)
    mean, covariance = _broad_prior(information, information_vector, scales, len(basis.mean_axes))
    size = max(1, _CHUNK_NUMBERS // basis.size**2)
    for square, vector in zip(
        information.split(size), information_vector.split(size), strict=True
    ):  # in place, to spare memory
        root, _ = torch.linalg.cholesky_ex(square)
        square[:] = root.mT
        vector[:] = torch.linalg.solve_triangular(root, vector[..., None], upper=False)[..., 0]
    return PooledTracks(information, information_vector, shares, mean, covariance)
