"""The exact filter's time loops: forward, backward, and along a sampled path."""

import math

import numpy as np
from numpy import ndarray

from lagtorch.kernels.jit import kernel, piece
from lagtorch.kernels.linear import (
    MATRIX,
    NOISE,
    SHIFT,
    add_noise,
    predict_covariance,
    predict_mean,
    table_at,
    times,
    transform,
    transpose,
)
from lagtorch.kernels.noise import fill_normal
from lagtorch.kernels.observe import TURN, Observer, Record, step_length, whiten
from lagtorch.kernels.simd import LANES, load, store
from lagtorch.kernels.update import Analysis, pull_back_information, pull_back_score, update


@piece
def log_density_constant(record: Record, step: int, count: int) -> float:
    """What `update` leaves out of the log-density of `count` displacements."""
    variance = record.noise**2 * step_length(record, step)
    return record.log_jacobian[step - record.first] - 0.5 * count * math.log(TURN * variance)


@kernel
def filter_steps(
    mean: ndarray,
    covariance: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    record: Record,
    start: int,
    stop: int,
    noise: ndarray,
    key: np.uint64,
) -> float:
    """Filter steps `start` to `stop` in place and return their log-likelihood.

    A `noise` buffer that is not empty perturbs the model and the observations, as the sampler needs.
    """
    log_likelihood = 0.0
    for step in range(start, stop):
        table = table_at(tables, step - start)
        count = whiten(observer, record, step, analysis.rows, analysis.values)
        if len(noise):
            fill_normal(noise, key, step)
            for i in range(2 * len(observer.chosen)):
                analysis.values[i] += noise[len(mean) + i]
        log_likelihood += update(mean, covariance, analysis, min(step - start, len(analysis.factors) - 1))
        log_likelihood += log_density_constant(record, step, count)
        predict_mean(mean, table)
        predict_covariance(covariance, table)
        if len(noise):
            add_noise(mean, table, noise)
    return log_likelihood


@kernel
def smooth_steps(
    scores: ndarray,
    information: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    record: Record,
    start: int,
    stop: int,
    scratch: ndarray,
) -> None:
    """Walk back over the steps that `filter_steps` has just left in `analysis`.

    `scores[k]` is r at step `start + k`; its last row is given. `information` is N, or empty to skip it.
    """
    for step in range(stop - 1, start - 1, -1):
        k = step - start
        transpose(scratch, table_at(tables, k))
        for j in range(0, scores.shape[1], LANES):
            store(scores, (k, j), times(scratch, MATRIX, j, load(scores, (k + 1, j))))
        whiten(observer, record, step, analysis.rows, analysis.values)
        pull_back_score(scores[k], analysis, k)
        if len(information):
            transform(information, scratch)
            pull_back_information(information, analysis, k, scratch)


@kernel
def trace_path(path: ndarray, tables: ndarray, start: int, stop: int, noise: ndarray, key: np.uint64) -> None:
    """Turn the scores in `path[1:]` into the states of the steps after `start`, from the state `path[0]`."""
    for step in range(start, stop):
        k = step - start
        table = table_at(tables, k)
        for j in range(0, path.shape[1], LANES):
            pull = times(table, NOISE, j, load(path, (k + 1, j)))
            store(path, (k + 1, j), times(table, MATRIX, j, load(path, (k, j))) + pull + load(table, (SHIFT, j)))
        fill_normal(noise, key, step)
        add_noise(path[k + 1], table, noise)
