"""The time loop of the Rao-Blackwellised particle filter. Particles lie along the last axis.

Given the path of the mean flow u, the waves psi are linear and Gaussian. So a particle is a value of u with a Kalman
filter for psi, and its weight is multiplied by the density of that filter's innovations (Doucet et al., 2000).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import cos_sin_of_turns
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.noise import fill_normal
from lagtorch.kernels.observe import TURN, Chunk, Observer, whiten
from lagtorch.kernels.simd import LANES, Lanes, convert, load, sqrt, store, zeros
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, SIGMA, WAVE, U
from lagtorch.kernels.update import Analysis

PSI = 2  # where the modes start in the padded state


class Cloud(NamedTuple):
    """Each particle is a column of `table`: u, the n means of psi, then their n x n covariance."""

    population: int
    n: int
    table: ndarray  # [1 + n + n^2, padded count]
    log_weights: ndarray
    scratch: ndarray  # like `log_weights`
    cross_covariance: ndarray  # [n + 1, LANES]
    parents: ndarray


def make_cloud(count: int, n: int, dtype: np.dtype) -> Cloud:
    """Make room for `count` particles, each with n coefficients of psi."""
    columns = round_up(count, LANES)
    shapes = [(1 + n + n * n, columns), (columns,), (columns,), (n + 1, LANES)]
    table, log_weights, scratch, cross_covariance = (workspace(*shape, dtype=dtype) for shape in shapes)
    return Cloud(count, n, table, log_weights, scratch, cross_covariance, np.zeros(count, np.int64))


@piece
def _covariance_row(cloud: Cloud, i: int, k: int) -> int:
    return 1 + cloud.n * (1 + i) + k


@piece
def _predict_observation(cloud: Cloud, j: int, row: ndarray) -> tuple[Lanes, Lanes]:
    """Return the mean and variance of `row @ psi`, leaving its covariance with psi in `cross_covariance`."""
    mean = variance = zeros(cloud.table)
    for i in range(cloud.n):
        cross_covariance = zeros(cloud.table)
        for k in range(cloud.n):
            cross_covariance += row[PSI + k] * load(cloud.table, (_covariance_row(cloud, i, k), j))
        store(cloud.cross_covariance, (i, 0), cross_covariance)
        mean += row[PSI + i] * load(cloud.table, (1 + i, j))
        variance += row[PSI + i] * cross_covariance
    return mean, variance


@piece
def _condition(cloud: Cloud, j: int, innovation: Lanes, variance: Lanes) -> None:
    """Condition psi on the observation that `_predict_observation` was last given."""
    precision = 1.0 / variance
    for i in range(cloud.n):
        gain = load(cloud.cross_covariance, (i, 0)) * precision
        store(cloud.table, (1 + i, j), load(cloud.table, (1 + i, j)) + gain * innovation)
        for k in range(i + 1):
            entry = load(cloud.table, (_covariance_row(cloud, i, k), j)) - gain * load(cloud.cross_covariance, (k, 0))
            store(cloud.table, (_covariance_row(cloud, i, k), j), entry)
            store(cloud.table, (_covariance_row(cloud, k, i), j), entry)


@piece
def _weigh(cloud: Cloud, j: int, analysis: Analysis, tracers: int) -> None:
    """Update psi and the weights of the vector of particles from j, on one step's displacements."""
    u = load(cloud.table, (0, j))
    misfit = zeros(cloud.table)
    for tracer in range(tracers):
        along = analysis.values[2 * tracer] - analysis.operator[2 * tracer, U] * u
        mean, variance = _predict_observation(cloud, j, analysis.operator[2 * tracer + 1])
        across = analysis.values[2 * tracer + 1] - mean
        variance += 1.0
        _condition(cloud, j, across, variance)
        misfit += along * along + across * across / variance
        store(cloud.cross_covariance, (cloud.n, 0), variance)
        for lane in range(LANES):
            cloud.log_weights[j + lane] -= 0.5 * math.log(cloud.cross_covariance[cloud.n, lane])
    store(cloud.log_weights, j, load(cloud.log_weights, j) - 0.5 * misfit)


@piece
def _rotate(table: ndarray, j: int, first: int, second: int, cos: Lanes, sin: Lanes) -> None:
    a = load(table, (first, j))
    b = load(table, (second, j))
    store(table, (first, j), cos * a - sin * b)
    store(table, (second, j), sin * a + cos * b)


@piece
def _move(cloud: Cloud, j: int, model: ndarray, dt: float, draws: Lanes) -> None:
    """Draw du/dt from its predictive distribution, condition psi on it, and carry psi with the step's mean u."""
    table = cloud.table
    u = load(table, (0, j))
    drag, variance = _predict_observation(cloud, j, model[DRAG])
    variance += model[SIGMA, U] ** 2 / dt
    innovation = sqrt(variance) * draws
    _condition(cloud, j, innovation, variance)
    change = (drag + innovation - model[DAMPING, U] * u) * dt
    store(table, (0, j), u + change)
    u += 0.5 * change
    for i in range(0, cloud.n, 2):
        cos, sin = cos_sin_of_turns((model[WAVE, PSI + i] - (i // 2 + 1) * u) * (dt / 2 / TURN), 9)
        decay = math.exp(-model[DAMPING, PSI + i] * dt / 2)
        cos *= decay
        sin *= decay
        _rotate(table, j, 1 + i, 2 + i, cos, sin)
        for part in range(i, i + 2):
            store(table, (1 + part, j), load(table, (1 + part, j)) + model[PUSH, PSI + part] * dt * u)
        _rotate(table, j, 1 + i, 2 + i, cos, sin)
        cos, sin = cos * cos - sin * sin, 2.0 * cos * sin
        for k in range(cloud.n):
            _rotate(table, j, _covariance_row(cloud, i, k), _covariance_row(cloud, i + 1, k), cos, sin)
        for k in range(cloud.n):
            _rotate(table, j, _covariance_row(cloud, k, i), _covariance_row(cloud, k, i + 1), cos, sin)
        for part in range(i, i + 2):
            row = _covariance_row(cloud, part, part)
            store(table, (row, j), load(table, (row, j)) + model[SIGMA, PSI + part] ** 2 * dt)


@piece
def _resample_if_uneven(cloud: Cloud, draw: float) -> None:
    """Resample systematically if fewer than half of the particles are effective. `draw` is a standard normal."""
    weights = cloud.scratch
    count = cloud.population
    largest = -np.inf
    total = square = 0.0
    for p in range(count):
        largest = max(largest, cloud.log_weights[p])
    for p in range(count):
        cloud.log_weights[p] -= largest
        weights[p] = math.exp(cloud.log_weights[p])
        total += weights[p]
        square += weights[p] ** 2
    if not total**2 < square * count / 2:
        return
    offset = 0.5 * math.erfc(-draw / math.sqrt(2.0))
    parent = 0
    reached = float(weights[0])
    for p in range(count):
        while reached < (p + offset) / count * total and parent < count - 1:
            parent += 1
            reached += weights[parent]
        cloud.parents[p] = parent
        cloud.log_weights[p] = 0.0
    for row in range(len(cloud.table)):
        for p in range(count):
            weights[p] = cloud.table[row, cloud.parents[p]]
        for p in range(count):
            cloud.table[row, p] = weights[p]


@kernel
def particle_steps(
    cloud: Cloud,
    model: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    noise: ndarray,
    key: np.uint64,
) -> None:
    """Take the steps of `ParticleFilter` in place."""
    for step in range(len(chunk.lengths)):
        fill_normal(noise, key, chunk.first + step)
        if whiten(observer, chunk, step, analysis.operator, analysis.values):
            for j in range(0, cloud.population, LANES):
                _weigh(cloud, j, analysis, len(observer.chosen))
        _resample_if_uneven(cloud, noise[cloud.population])
        for j in range(0, cloud.population, LANES):
            _move(cloud, j, model, chunk.lengths[step], convert(load(noise, j), cloud.table.dtype))
