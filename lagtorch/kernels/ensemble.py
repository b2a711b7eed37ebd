"""The time loop of the ensemble Kalman-Bucy filter. Members lie along the last axis."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import dot, multiply, set_scaled, subtract_gram, transpose_into
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.noise import fill_normal, noise_buffer
from lagtorch.kernels.observe import Observer, Record, step_length, whiten
from lagtorch.kernels.simd import LANES, load, store
from lagtorch.kernels.update import Analysis, update


class Ensemble(NamedTuple):
    population: int
    members: ndarray  # [width, padded count]
    real: ndarray  # [padded count]: 1 for a member, 0 for padding
    mean: ndarray
    squares: ndarray  # [3, width, width]: the covariance, H'H, and their product
    scratch: ndarray  # two arrays like `members`
    by_member: ndarray  # the anomalies, transposed
    noise: ndarray
    perturbations: ndarray  # [observations, padded count], or no rows


def make_ensemble(count: int, size: int, width: int, perturbed_rows: int, dtype: Any) -> Ensemble:
    columns = round_up(count, LANES)
    real = workspace(columns, dtype=dtype)
    real[:count] = 1
    return Ensemble(
        count,
        workspace(width, columns, dtype=dtype),
        real,
        workspace(width, dtype=dtype),
        workspace(3, width, width, dtype=dtype),
        workspace(2, width, columns, dtype=dtype),
        workspace(columns, width, dtype=dtype),
        noise_buffer((size + perturbed_rows) * columns),
        workspace(perturbed_rows, columns, dtype=dtype),
    )


@piece
def _take_moments(ensemble: Ensemble, size: int, growth: float) -> None:
    """The mean, the inflated anomalies (in `scratch[0]`) and their covariance."""
    members, anomalies, covariance = ensemble.members, ensemble.scratch[0], ensemble.squares[0]
    per_member, per_freedom = 1.0 / ensemble.population, 1.0 / (ensemble.population - 1)
    for i in range(size):
        mean = dot(members[i], ensemble.real) * per_member
        ensemble.mean[i] = mean
        for j in range(0, members.shape[1], LANES):
            store(anomalies, (i, j), (load(members, (i, j)) - mean) * (growth * load(ensemble.real, j)))
        set_scaled(covariance[i], 0.0, covariance[i])
    transpose_into(ensemble.by_member, anomalies)
    subtract_gram(covariance, ensemble.by_member[: ensemble.population])
    for i in range(size):
        set_scaled(covariance[i], -per_freedom, covariance[i])


@piece
def _move_members(ensemble: Ensemble, rows: ndarray, size: int) -> None:
    """Rebuild the members about the updated mean. With P the updated covariance, the gain is P H'."""
    members, anomalies = ensemble.members, ensemble.scratch[0]
    covariance, information, contraction = ensemble.squares[0], ensemble.squares[1], ensemble.squares[2]
    perturbations, columns = ensemble.perturbations, members.shape[1]
    for i in range(size):
        for j in range(0, columns, LANES):
            store(members, (i, j), load(anomalies, (i, j)) + ensemble.mean[i])
    multiply(information, rows.T, rows, 1.0, False)
    multiply(contraction, covariance, information[:size], 1.0, False)
    multiply(members, contraction, anomalies[:size], -1.0 if len(perturbations) else -0.5, True)
    if len(perturbations):
        for i in range(len(perturbations)):
            for j in range(columns):
                perturbations[i, j] = ensemble.noise[(size + i) * columns + j]
        multiply(ensemble.scratch[1], rows.T, perturbations, 1.0, False)
        multiply(members, covariance, ensemble.scratch[1], 1.0, True)


@kernel
def ensemble_steps(
    ensemble: Ensemble,
    dynamics: Dynamics,
    observer: Observer,
    analysis: Analysis,
    record: Record,
    start: int,
    stop: int,
    key: np.uint64,
    inflation: float,
) -> None:
    for step in range(start, stop):
        dt = step_length(record, step)
        fill_normal(ensemble.noise, key, step)
        whiten(observer, record, step, analysis.rows, analysis.values)
        _take_moments(ensemble, dynamics.size, math.exp(inflation * dt) if inflation else 1.0)
        update(ensemble.mean, ensemble.squares[0], analysis, 0)
        _move_members(ensemble, analysis.rows, dynamics.size)
        step_members(ensemble.members, dynamics, step - start, dt, ensemble.noise, ensemble.scratch)
