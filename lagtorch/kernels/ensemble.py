"""The time loop of the ensemble Kalman-Bucy filter. Members lie along the last axis.

With P the members' covariance and the observation `y = H x + unit noise`, the gain is `K = P H' (I + H P H')^-1`. The
mean m gains `K (y - H m)`, and each anomaly is multiplied by `I - K H / 2` (Sakov and Oke, 2008). With perturbed
observations it is multiplied by `I - K H`, and gains K times a standard normal (Burgers et al., 1998).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import (
    four_dots,
    load_four_rows,
    multiply,
    set_scaled,
    store_transposed,
    symmetric_product,
)
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.noise import fill_normal, noise_buffer
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.simd import LANES, lane, load, store
from lagtorch.kernels.update import Analysis, update


class EnsembleArrays(NamedTuple):
    """The members, and room for a step's work. Padding fills each row of members up to whole vectors."""

    population: int
    members: ndarray  # [width, padded count]
    is_member: ndarray  # [padded count]: 0 for padding, and otherwise 1
    mean: ndarray  # [width]
    anomalies: ndarray  # [1 + width, padded count]: a row of ones, and then each member less the mean
    transposed: ndarray  # [padded count, width]: the anomalies, transposed
    covariance: ndarray  # [width, width]
    gain: ndarray  # [observations, width]: K'
    weights: ndarray  # [1 + width, width]: what each row of `anomalies` adds to the updated members
    scratch: ndarray  # two arrays like `members`
    noise: ndarray
    perturbations: ndarray  # [observations, padded count], or empty


def make_ensemble(count: int, size: int, operator: ndarray, perturbed: bool) -> EnsembleArrays:
    """Make room for `count` members that use `size` entries of the padded state, and for an H like `operator`."""
    zeros = partial(workspace, dtype=operator.dtype)
    observations, width = operator.shape
    perturbed_count = observations if perturbed else 0
    columns = round_up(count, LANES)
    is_member = zeros(columns)
    is_member[:count] = 1
    # The flow's step works in the memory of the anomalies, so that all of a small ensemble fits in the nearest cache.
    shared = zeros(1 + 2 * width, columns)
    shared[0] = 1
    return EnsembleArrays(
        population=count,
        members=zeros(width, columns),
        is_member=is_member,
        mean=zeros(width),
        anomalies=shared[: 1 + width],
        transposed=shared[1 + width :].reshape(columns, width),
        covariance=zeros(width, width),
        gain=zeros(observations, width),
        weights=zeros(1 + width, width),
        scratch=shared[1:].reshape(2, width, columns),
        noise=noise_buffer((size + perturbed_count) * columns),
        perturbations=zeros(perturbed_count, columns),
    )


@piece
def _take_moments(ensemble: EnsembleArrays, size: int, growth: float) -> None:
    """Compute the mean, the anomalies, and the covariance that they have when they are inflated by `growth`.

    The padding gets no anomaly. It is no part of the covariance, so no gain would hold back its inflation.
    """
    members = ensemble.members
    anomalies = ensemble.anomalies[1:]
    per_member = 1.0 / ensemble.population
    for i in range(0, len(members), 4):
        means = four_dots(members, i, ensemble.is_member) * per_member
        store(ensemble.mean, i, means)
        for j in range(0, members.shape[1], LANES):
            a, b, c, d = load_four_rows(members, i, j)
            is_member = load(ensemble.is_member, j)
            a, b, c, d = a - lane(means, 0), b - lane(means, 1), c - lane(means, 2), d - lane(means, 3)
            tile = a * is_member, b * is_member, c * is_member, d * is_member
            for k in range(4):
                store(anomalies, (i + k, j), tile[k])
            store_transposed(ensemble.transposed, j, i, tile)
    scale = growth**2 / (ensemble.population - 1)
    symmetric_product(ensemble.covariance, ensemble.transposed[: ensemble.population], size, scale, False)


@piece
def _move_members(ensemble: EnsembleArrays, operator: ndarray, size: int, growth: float) -> None:
    """Rebuild the members about the updated mean. With P the updated covariance, the gain is K = P H'."""
    members = ensemble.members
    perturbations = ensemble.perturbations
    columns = members.shape[1]
    used = max(size, 4)
    multiply(ensemble.gain, operator, ensemble.covariance[:size], 1.0, False)
    contraction = ensemble.weights[1:]  # the transpose of I - K H / 2, or of I - K H, times the growth
    multiply(contraction[:used], operator.T, ensemble.gain, -growth if len(perturbations) else -growth / 2, False)
    for i in range(size):
        contraction[i, i] += growth
    set_scaled(ensemble.weights[0], 1.0, ensemble.mean)
    multiply(members[:used], ensemble.weights.T, ensemble.anomalies[: 1 + size], 1.0, False)
    if len(perturbations):
        for i in range(len(perturbations)):
            for j in range(columns):
                perturbations[i, j] = ensemble.noise[(size + i) * columns + j]
        multiply(members[:used], ensemble.gain.T, perturbations, 1.0, True)


@kernel
def ensemble_steps(
    ensemble: EnsembleArrays,
    dynamics: Dynamics,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    key: np.uint64,
    inflation: float,
    reach: float,
    time_left: float,
) -> float:
    """Take the steps of `EnKBF` in place, and return the `time_left` to inflate. An observation sets it to `reach`."""
    for step in range(len(chunk.lengths)):
        dt = chunk.lengths[step]
        fill_normal(ensemble.noise, key, chunk.first + step)
        count = whiten(observer, chunk, step, analysis.operator, analysis.values)
        if count:
            time_left = max(reach, dt)
        inflated = min(time_left, dt) if inflation else 0.0
        time_left -= inflated
        if count or inflated:
            growth = math.exp(inflation * inflated) if inflated else 1.0
            _take_moments(ensemble, dynamics.size, growth)
            update(ensemble.mean, ensemble.covariance, analysis, 0)
            _move_members(ensemble, analysis.operator, dynamics.size, growth)
        step_members(ensemble.members, dynamics, step, dt, ensemble.noise, ensemble.scratch)
    return time_left
