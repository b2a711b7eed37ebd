"""The time loop of the ensemble Kalman-Bucy filter. Members lie along the last axis."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy import uint64 as unsigned

from lagtorch.kernels.algebra import four_dots, multiply
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.noise import fill_normal, noise_buffer
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.simd import LANES, load, store
from lagtorch.kernels.update import Analysis, update


class Ensemble(NamedTuple):
    """The members, and room for a step's work. Padding fills each row of members up to whole vectors."""

    population: int
    members: ndarray  # [width, padded count]
    is_member: ndarray  # [padded count]: 0 for padding, and otherwise 1
    mean: ndarray  # [width]
    anomalies: ndarray  # [width, padded count]: each member less the mean
    covariance: ndarray  # [width, width]
    gain: ndarray  # [observations, width]: K'
    contraction: ndarray  # [width, width]: turns the anomalies into their change
    scratch: ndarray  # two arrays like `members`
    noise: ndarray
    perturbations: ndarray  # [observations, padded count], or no rows


def make_ensemble(count: int, size: int, rows: ndarray, perturbed: bool) -> Ensemble:
    """Make room for `count` members that use `size` rows of the padded state, and for observations like `rows`."""
    zeros = partial(workspace, dtype=rows.dtype)
    observations, width = rows.shape
    perturbed_rows = observations if perturbed else 0
    columns = round_up(count, LANES)
    is_member = zeros(columns)
    is_member[:count] = 1
    return Ensemble(
        population=count,
        members=zeros(width, columns),
        is_member=is_member,
        mean=zeros(width),
        anomalies=zeros(width, columns),
        covariance=zeros(width, width),
        gain=zeros(observations, width),
        contraction=zeros(width, width),
        scratch=zeros(2, width, columns),
        noise=noise_buffer((size + perturbed_rows) * columns),
        perturbations=zeros(perturbed_rows, columns),
    )


@piece
def _take_moments(ensemble: Ensemble, size: int, growth: float) -> None:
    """Compute the mean, the anomalies, which are inflated by `growth`, and their covariance."""
    members = ensemble.members
    anomalies = ensemble.anomalies
    per_member = 1.0 / ensemble.population
    for first in range(0, size, 4):
        sums = four_dots(members, first, ensemble.is_member)
        for i in range(4):
            ensemble.mean[first + i] = sums[i] * per_member
    for i in range(size):
        mean = ensemble.mean[i]
        for j in range(0, members.shape[1], LANES):
            store(anomalies, (i, j), (load(members, (i, j)) - mean) * (growth * load(ensemble.is_member, j)))
    per_freedom = 1.0 / (ensemble.population - 1)
    for first in range(0, size, 4):
        for j in range(min(first + 4, size)):
            sums = four_dots(anomalies, first, anomalies[j])
            for i in range(4):
                ensemble.covariance[unsigned(first + i), unsigned(j)] = sums[i] * per_freedom
                ensemble.covariance[unsigned(j), unsigned(first + i)] = sums[i] * per_freedom


@piece
def _move_members(ensemble: Ensemble, rows: ndarray, size: int) -> None:
    """Rebuild the members about the updated mean. With P the updated covariance, the gain is K = P H'."""
    members = ensemble.members
    perturbations = ensemble.perturbations
    columns = members.shape[1]
    used = max(size, 4)
    multiply(ensemble.gain, rows, ensemble.covariance[:size], 1.0, False)
    multiply(ensemble.contraction[:used], ensemble.gain.T, rows, -1.0 if len(perturbations) else -0.5, False)
    for i in range(size):
        for j in range(0, columns, LANES):
            store(members, (i, j), load(ensemble.anomalies, (i, j)) + ensemble.mean[i])
    multiply(members[:used], ensemble.contraction, ensemble.anomalies[:size], 1.0, True)
    if len(perturbations):
        for i in range(len(perturbations)):
            for j in range(columns):
                perturbations[i, j] = ensemble.noise[(size + i) * columns + j]
        multiply(members[:used], ensemble.gain.T, perturbations, 1.0, True)


@kernel
def ensemble_steps(
    ensemble: Ensemble,
    dynamics: Dynamics,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    key: np.uint64,
    inflation: float,
) -> None:
    """Take the steps of `EnKBF` in place."""
    for step in range(len(chunk.lengths)):
        dt = chunk.lengths[step]
        fill_normal(ensemble.noise, key, chunk.first + step)
        count = whiten(observer, chunk, step, analysis.rows, analysis.values)
        if count or inflation:
            _take_moments(ensemble, dynamics.size, math.exp(inflation * dt) if inflation else 1.0)
            update(ensemble.mean, ensemble.covariance, analysis, 0)
            _move_members(ensemble, analysis.rows, dynamics.size)
        step_members(ensemble.members, dynamics, step, dt, ensemble.noise, ensemble.scratch)
