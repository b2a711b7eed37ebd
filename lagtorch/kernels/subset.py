"""The time loop of the filter that uses a random subset of the tracers.

`filters.linear.random_subset` defines its step.
"""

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
    gain_factor: float,
    increment: ndarray,
) -> None:
    """Take the steps of `RandomSubsetFilter` in place. `increment` is room for a vector like `mean`, `[width]`."""
    for step in range(len(chunk.lengths)):
        fill_normal(noise, key, chunk.first + step)
        _choose_smallest(observer.chosen, noise[: chunk.weights.shape[1]])
        whiten(observer, chunk, step, analysis.operator, analysis.values)
        for i in range(len(analysis.operator)):
            analysis.values[i] -= dot(analysis.operator[i], mean)
        set_scaled(increment, 0.0, mean)
        update(increment, covariance, analysis, 0)
        overlap = squared_norm = 0.0
        for i in range(len(analysis.operator)):
            explained = dot(analysis.operator[i], increment)
            overlap += explained * analysis.values[i]
            squared_norm += explained * explained
        add_scaled(mean, min(gain_factor, 2 * overlap / squared_norm) if squared_norm > 0 else gain_factor, increment)
        table = table_at(tables, step)
        predict_mean(mean, table)
        predict_covariance(covariance, table)
