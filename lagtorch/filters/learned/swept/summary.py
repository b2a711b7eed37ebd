"""Condense one seed's tracks into one observation for each interval of time.

If the state does not change within an interval, the sums of H'H and H'y over its steps hold all that the tracks say.
The sweeping is fast, so it is not neglected: it is undone by moving the tracers back along their mean drift. Every
position is used, and the cost of learning does not depend on the number of tracers.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.fused import as_record
from lagtorch.filters.learned.swept.passes import Summary
from lagtorch.filters.learned.swept.terms import energy_scales
from lagtorch.flows.basis import Basis
from lagtorch.kernels.jit import workspace
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.swept_learning import summarise_steps
from lagtorch.kernels.update import make_analysis
from lagtorch.tracers.steps import Schedule, Steps
from lagtorch.tracers.tracks import Tracks

_CHUNK = 1 << 19  # numbers in a temporary
_JITTER = 1e-8  # of one tracer's information: lets a singular H'H be factorised


class Intervals(NamedTuple):
    length: float  # a whole number of the usual steps
    number: int
    of_step: ndarray  # [N]: each step's interval
    delays: ndarray  # [N]: each step's time after the middle of its interval
    schedule: Schedule


def divide_time(tracks: Tracks, interval: float) -> Intervals:
    schedule = Schedule(tracks, interval if tracks.sparse else math.inf)
    times = schedule.times()
    steps = max(1, round(interval / schedule.dt))
    elapsed = (times[:-1] - times[0]) / schedule.dt
    index = np.floor((elapsed + 0.5) / steps).astype(np.int64)
    delays = (elapsed - index * steps - (steps - 1) / 2) * schedule.dt
    return Intervals(steps * schedule.dt, int(index[-1]) + 1, index, delays, schedule)


def _chunks(schedule: Schedule, numbers_per_step: int) -> Iterator[tuple[slice, Steps]]:
    length = max(1, _CHUNK // numbers_per_step)
    for start in range(0, schedule.count, length):
        stop = min(start + length, schedule.count)
        yield slice(start, stop), schedule.steps(start, stop)


def _offsets(tracks: Tracks, intervals: Intervals, axes: tuple[int, ...]) -> ndarray:
    """[N, 2]: how far the tracers' mean drift along these axes carries them from a step to its interval's middle."""
    distance, time = np.zeros((intervals.number, 2)), np.zeros(intervals.number)
    for rows, steps in _chunks(intervals.schedule, 2 * tracks.tracers) if axes else ():
        np.add.at(distance, intervals.of_step[rows], np.einsum("sla->sa", steps.moves[0].numpy()))
        np.add.at(time, intervals.of_step[rows], (steps.weights[0].numpy() > 0).sum(1) * steps.lengths)
    drift = np.isin([0, 1], axes) * distance / np.where(time > 0, time, 1.0)[:, None]
    return -drift[intervals.of_step] * intervals.delays[:, None]


def _torch_sums(
    basis: Basis, tracks: Tracks, intervals: Intervals, offsets: ndarray, device: torch.device
) -> tuple[Tensor, Tensor]:
    n = basis.size
    information = torch.zeros(intervals.number, n, n, dtype=torch.float64, device=device)
    pull = torch.zeros_like(information[:, 0])
    for some, steps in _chunks(intervals.schedule, n * max(n, 2 * tracks.tracers)):
        parts = steps.places[0], steps.moves[0], steps.weights[0], offsets[some], steps.lengths, intervals.of_step[some]
        places, moves, weights, offset, lengths, index = (torch.as_tensor(part, device=device) for part in parts)
        scale = weights.repeat_interleave(2, 1) / tracks.noise
        rows = basis.matrix(places + offset[:, None]) * scale[..., None]
        information.index_add_(0, index, rows.mT @ rows * lengths[:, None, None])
        pull.index_add_(0, index, ((moves.flatten(1) * scale)[:, None] @ rows)[:, 0])
    return information, pull


def _fused_sums(basis: Basis, tracks: Tracks, intervals: Intervals, offsets: ndarray) -> tuple[Tensor, Tensor]:
    layout = Layout(basis.size)
    information = workspace(intervals.number, layout.width, layout.width)
    pull = workspace(intervals.number, layout.width)
    observer, analysis = basis.observer(tracks.tracers), make_analysis(tracks.tracers, layout.width, np.float64)
    for some, steps in _chunks(intervals.schedule, 2 * tracks.tracers):
        record = as_record(steps)
        record = record._replace(places=record.places + offsets[some, None])
        summarise_steps(information, pull, intervals.of_step[some], observer, analysis, record)
    return torch.from_numpy(information[:, layout.used, layout.used]), torch.from_numpy(pull[:, layout.used])


def _first_law(information: Tensor, pull: Tensor, scales: Tensor, components: int) -> tuple[Tensor, Tensor]:
    """The tracers' mean velocity, and the rest of their energy shared equally among the coefficients."""
    mean = torch.zeros_like(scales)
    mean[:components] = pull.sum(0)[:components] / information.sum(0).diagonal()[:components]
    # In energy units, E|pull - J mean|^2 = tr J + energy tr J^2.
    trace = (information.diagonal(dim1=1, dim2=2) / scales**2).sum()
    excess = ((pull - information @ mean) / scales).square().sum() - trace
    square = (torch.linalg.vector_norm(information, dim=0) / scales / scales[:, None]).square().sum()
    return mean, torch.diag(torch.maximum(excess, 1e-3 * trace) / square / scales**2)


def summarise(basis: Basis, tracks: Tracks, intervals: Intervals, device: torch.device, fused: bool) -> Summary:
    """Of the first run of `tracks`."""
    inputs = basis, tracks, intervals, _offsets(tracks, intervals, basis.mean_axes)
    information, pull = _fused_sums(*inputs) if fused else _torch_sums(*inputs, device)
    if not information.any():
        raise LagtorchError("There is nothing to learn from: no tracer has two positions in a row.")
    scales = torch.as_tensor(energy_scales(basis), device=device)
    information += torch.diag(_JITTER * intervals.length * (scales / tracks.noise) ** 2)
    mean, covariance = _first_law(information, pull, scales, len(basis.mean_axes))
    size = max(1, _CHUNK // basis.size**2)
    for square, vector in zip(information.split(size), pull.split(size), strict=True):  # in place, to spare memory
        root, _ = torch.linalg.cholesky_ex(square)
        square[:], vector[:] = root.mT, torch.linalg.solve_triangular(root, vector[..., None], upper=False)[..., 0]
    return Summary(information, pull, intervals.length, mean, covariance)
