"""The time loop of the filter that uses a random subset of the tracers."""

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import add_scaled, dot, set_scaled
from lagtorch.kernels.jit import kernel, piece
from lagtorch.kernels.linear import predict_covariance, predict_mean, table_at
from lagtorch.kernels.noise import fill_normal
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.update import Analysis, update


@piece
def _choose_smallest(chosen: ndarray, draws: ndarray) -> None:
    """Choose the tracers with the smallest draws, which makes every subset equally likely."""
    for slot in range(len(chosen)):
        best = 0
        for tracer in range(1, len(draws)):
            if draws[tracer] < draws[best]:
                best = tracer
        chosen[slot] = best
        draws[best] = np.inf


@kernel
def subset_steps(
    mean: ndarray,
    covariance: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    noise: ndarray,
    key: np.uint64,
    boost: float,
    shift: ndarray,
) -> None:
    """Take the steps of `RandomSubsetFilter` in place. `shift` is room for a vector."""
    for step in range(len(chunk.lengths)):
        fill_normal(noise, key, chunk.first + step)
        _choose_smallest(observer.chosen, noise[: chunk.weights.shape[1]])
        whiten(observer, chunk, step, analysis.rows, analysis.values)
        for i in range(len(analysis.rows)):
            analysis.values[i] -= dot(analysis.rows[i], mean)
        set_scaled(shift, 0.0, mean)
        update(shift, covariance, analysis, 0)
        along = square = 0.0
        for i in range(len(analysis.rows)):
            explained = dot(analysis.rows[i], shift)
            along += explained * analysis.values[i]
            square += explained * explained
        add_scaled(mean, min(boost, 2 * along / square) if square > 0 else boost, shift)
        table = table_at(tables, step)
        predict_mean(mean, table)
        predict_covariance(covariance, table)
