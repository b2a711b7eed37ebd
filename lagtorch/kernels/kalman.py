"""The exact filter's time loops: forward, backward, and along a sampled path.

`lagtorch.filters.linear.passes` states the equations of the last two.
"""

import math

import numpy as np
from numpy import ndarray

from lagtorch.kernels.frame import Frame, leave_frame, predict_in_frame, take_out_of_frame, update_in_frame
from lagtorch.kernels.jit import kernel, piece
from lagtorch.kernels.linear import (
    MATRIX,
    NOISE,
    SHIFT,
    add_noise,
    apply_matrix,
    predict_mean,
    table_at,
    times,
    transform,
    transpose,
)
from lagtorch.kernels.noise import fill_normal
from lagtorch.kernels.observe import TURN, Chunk, Observer, whiten
from lagtorch.kernels.simd import LANES, load, store
from lagtorch.kernels.update import Analysis, backpropagate_information, backpropagate_score


@piece
def _log_density_constant(chunk: Chunk, step: int, count: int) -> float:
    """Return what `update` leaves out of the log-density of `count` displacements."""
    variance = chunk.noise**2 * chunk.lengths[step]
    return chunk.log_jacobian[step] - 0.5 * count * math.log(TURN * variance)


@kernel
def filter_steps(
    mean: ndarray,
    covariance: ndarray,
    frame: Frame,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    noise: ndarray,
    key: np.uint64,
) -> float:
    """Filter the steps in place, and return their log-likelihood.

    `mean` is `[width]`, `covariance` is `[width, width]`, and `tables` is `[1 or S, 7, width]`. Each step's update is
    left in its own slot of `analysis`, as far as there are slots. A `noise` buffer that is not empty perturbs the
    model and the observations, as the sampler needs.
    """
    log_likelihood = 0.0
    for step in range(len(chunk.lengths)):
        table = table_at(tables, step)
        count = whiten(observer, chunk, step, analysis.operator, analysis.values)
        if len(noise):
            fill_normal(noise, key, chunk.first + step)
            for i in range(2 * len(observer.chosen)):
                analysis.values[i] += noise[len(mean) + i]
        if count:
            slot = min(step, len(analysis.factors) - 1)
            log_likelihood += update_in_frame(mean, covariance, frame, analysis, slot)
            log_likelihood += _log_density_constant(chunk, step, count)
            if slot == step:
                take_out_of_frame(analysis.factors[slot], frame)
        predict_mean(mean, table)
        predict_in_frame(covariance, frame, table)
        if len(noise):
            add_noise(mean, table, noise)
    leave_frame(covariance, frame)
    return log_likelihood


@kernel
def smooth_steps(
    scores: ndarray,
    information: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    scratch: ndarray,
) -> None:
    """Walk back over the steps that `filter_steps` has just left in `analysis`.

    `scores[step]` becomes r before that step, and `scores[-1]` is given: `[S + 1, width]`. `information` is N,
    `[width, width]`, or empty to skip it.
    """
    for step in range(len(chunk.lengths) - 1, -1, -1):
        transpose(scratch, table_at(tables, step))
        apply_matrix(scores[step], scratch, scores[step + 1])
        if len(information):
            transform(information, scratch)
        if whiten(observer, chunk, step, analysis.operator, analysis.values):
            backpropagate_score(scores[step], analysis, step)
            if len(information):
                backpropagate_information(information, analysis, step, scratch)


@kernel
def trace_path(path: ndarray, tables: ndarray, first: int, noise: ndarray, key: np.uint64) -> None:
    """Turn the scores in `path[1:]` into sampled states, from the state `path[0]` before the step `first`."""
    for step in range(len(path) - 1):
        table = table_at(tables, step)
        after = path[step + 1]
        for j in range(0, len(after), LANES):
            carried = times(table, MATRIX, j, load(path, (step, j))) + load(table, (SHIFT, j))
            store(after, j, carried + times(table, NOISE, j, load(after, j)))
        fill_normal(noise, key, first + step)
        add_noise(after, table, noise)
