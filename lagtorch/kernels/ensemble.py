"""The time loop of the ensemble Kalman-Bucy filter. Members lie along the last axis.

With P the members' covariance and the observation `y = H x + unit noise`, the gain is `K = P H' (I + H P H')^-1`. The
mean m gains `K (y - H m)`, and each anomaly is multiplied by `I - K H / 2` (Sakov and Oke, 2008). With perturbed
observations it is multiplied by `I - K H`, and gains K times a standard normal (Burgers et al., 1998).

With `shared_error` the tracers' offsets follow the padded state, and are analysed with it.
`lagtorch.filters.ensemble.offsets` says what they are.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import (
    dot,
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

LARGEST_OFFSET = 1e6  # bounds those of a tracer that never reports again, which would be inflated without end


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
    scratch: ndarray  # two arrays like the flow's rows of `members`
    noise: ndarray
    perturbations: ndarray  # [observations, padded count], or empty


class Links(NamedTuple):
    """What ties each displacement of a chunk to the one before it."""

    spans: ndarray  # [S, L]
    continues: ndarray  # [S, L]
    variance: ndarray  # [L]: c, which the kernel keeps up to date
    fix_variance: float


def make_ensemble(count: int, size: int, operator: ndarray, perturbed: bool) -> EnsembleArrays:
    """Make room for `count` members that use `size` entries of the padded state, and for an H like `operator`."""
    zeros = partial(workspace, dtype=operator.dtype)
    observations, width = operator.shape
    flow_width = round_up(size, LANES)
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
        scratch=shared[1 : 1 + 2 * flow_width].reshape(2, flow_width, columns),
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
def _move_members(ensemble: EnsembleArrays, operator: ndarray, size: int, flow_size: int, growth: float) -> None:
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
                perturbations[i, j] = ensemble.noise[(flow_size + i) * columns + j]
        multiply(members[:used], ensemble.gain.T, perturbations, 1.0, True)


@piece
def _total_variance(links: Links, chunk: Chunk, step: int, tracer: int) -> float:
    """Compute S, the variance of a displacement's error."""
    return links.variance[tracer] + chunk.noise**2 * links.spans[step, tracer] + links.fix_variance


@piece
def _start_links(offsets: ndarray, links: Links, chunk: Chunk, step: int) -> None:
    """Start the tracers that are new, and give this step of the chunk the weights that belong to S."""
    for tracer in range(len(links.variance)):
        if chunk.weights[step, tracer] > 0:
            if not links.continues[step, tracer]:
                links.variance[tracer] = links.fix_variance
                for j in range(offsets.shape[1]):
                    offsets[2 * tracer, j] = offsets[2 * tracer + 1, j] = 0
            spread = math.sqrt(_total_variance(links, chunk, step, tracer) * chunk.lengths[step])
            chunk.weights[step, tracer] = links.spans[step, tracer] * chunk.noise / spread


@piece
def _observe_offsets(mean: ndarray, first: int, analysis: Analysis, links: Links, chunk: Chunk, step: int) -> None:
    """Fill in the columns of H from `first`, and move this step's places by the mean offsets at their two ends."""
    for tracer in range(len(links.variance)):
        scale = (chunk.weights[step, tracer] > 0) / math.sqrt(_total_variance(links, chunk, step, tracer))
        for axis in range(2):
            row = 2 * tracer + axis
            analysis.operator[row, first + row] = scale
            if scale:
                miss = dot(analysis.operator[row], mean) - analysis.values[row]
                chunk.places[step, tracer, axis] += (mean[first + row] + links.fix_variance * scale * miss) / 2


@piece
def _move_offsets(
    ensemble: EnsembleArrays, first: int, analysis: Analysis, links: Links, chunk: Chunk, step: int
) -> None:
    """Turn the analysed offsets, in the rows from `first`, into those from each tracer's newest fix."""
    offsets = ensemble.members[first:]
    predicted = ensemble.anomalies[1 : 1 + len(analysis.operator)]  # whose room is free again
    multiply(predicted, analysis.operator, ensemble.members[: analysis.size], 1.0, False)
    for tracer in range(len(links.variance)):
        if chunk.weights[step, tracer] > 0:
            total = _total_variance(links, chunk, step, tracer)
            links.variance[tracer] = (1 - links.fix_variance / total) * links.fix_variance
            per_miss = links.fix_variance / math.sqrt(total)
            for row in range(2 * tracer, 2 * tracer + 2):
                for j in range(0, offsets.shape[1], LANES):
                    store(offsets, (row, j), per_miss * (load(predicted, (row, j)) - analysis.values[row]))
        else:
            for row in range(2 * tracer, 2 * tracer + 2):
                for j in range(offsets.shape[1]):
                    offsets[row, j] = min(max(offsets[row, j], -LARGEST_OFFSET), LARGEST_OFFSET)


@kernel
def ensemble_steps(
    ensemble: EnsembleArrays,
    dynamics: Dynamics,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    links: Links | None,
    key: np.uint64,
    inflation: float,
    reach: float,
    time_left: float,
) -> float:
    """Take the steps of `EnKBF` in place, and return the `time_left` to inflate. An observation sets it to `reach`.

    With `links`, the chunk's places and weights are written over. Without, their branches are not even compiled.
    """
    width = ensemble.scratch.shape[1]
    for step in range(len(chunk.lengths)):
        dt = chunk.lengths[step]
        fill_normal(ensemble.noise, key, chunk.first + step)
        if links is not None:
            _start_links(ensemble.members[width:], links, chunk, step)
        count = whiten(observer, chunk, step, analysis.operator, analysis.values)
        if count:
            time_left = max(reach, dt)
        inflated = min(time_left, dt) if inflation else 0.0
        time_left -= inflated
        if count or inflated:
            growth = math.exp(inflation * inflated) if inflated else 1.0
            _take_moments(ensemble, analysis.size, growth)
            if links is not None:
                _observe_offsets(ensemble.mean, width, analysis, links, chunk, step)
                whiten(observer, chunk, step, analysis.operator, analysis.values)
            update(ensemble.mean, ensemble.covariance, analysis, 0)
            _move_members(ensemble, analysis.operator, analysis.size, dynamics.size, growth)
            if links is not None:
                _move_offsets(ensemble, width, analysis, links, chunk, step)
        step_members(ensemble.members[:width], dynamics, step, dt, ensemble.noise, ensemble.scratch)
    return time_left
