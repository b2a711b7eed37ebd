"""The time loop of the filters with a diagonal covariance. `filters.linear.diagonal` has the equations."""

from numpy import ndarray

from lagtorch.kernels.algebra import add_scaled, dot
from lagtorch.kernels.jit import kernel, piece
from lagtorch.kernels.linear import MATRIX, NOISE, predict_mean, table_at
from lagtorch.kernels.observe import (
    Chunk,
    Observer,
    compute_phases,
    mean_slot,
    mode_columns,
    read_step,
    velocity,
)
from lagtorch.kernels.simd import LANES, load, store, swap_pairs, total


@piece
def _update_on_group(
    mean: ndarray, variance: ndarray, increment: ndarray, observer: Observer, first: int, dt: float, precision: float
) -> None:
    """Update the mean on the vector of tracers from `first`, but not beyond the step that fits them best.

    With c the variances and v the innovation, the increment is `d = c H' v`. The mean gains `a d`, where
    `a = min(1, v.(H d) / |H d|^2)`. `mean`, `variance` and `increment` are `[width]`.
    """
    compute_phases(observer, first)
    weights = load(observer.weights, first)
    innovation_x = (load(observer.moves, (0, first)) - dt * velocity(observer, mean, 0)) * weights
    innovation_y = (load(observer.moves, (1, first)) - dt * velocity(observer, mean, 1)) * weights
    weighted_x = innovation_x * weights
    weighted_y = innovation_y * weights
    for component in range(len(observer.mean_axes)):
        i = mean_slot(observer, component)
        increment[i] = precision * variance[i] * total(weighted_y if observer.mean_axes[component] else weighted_x)
    for mode in range(len(observer.wavenumbers)):
        real_x, imaginary_x = mode_columns(observer, mode, 0)
        real_y, imaginary_y = mode_columns(observer, mode, 1)
        i = observer.first_mode + 2 * mode
        increment[i] = precision * variance[i] * total(real_x * weighted_x + real_y * weighted_y)
        increment[i + 1] = precision * variance[i + 1] * total(imaginary_x * weighted_x + imaginary_y * weighted_y)
    explained_x = dt * velocity(observer, increment, 0) * weights
    explained_y = dt * velocity(observer, increment, 1) * weights
    overlap = total(explained_x * innovation_x + explained_y * innovation_y)
    squared_norm = total(explained_x * explained_x + explained_y * explained_y)
    add_scaled(mean, overlap / squared_norm if squared_norm > max(overlap, 0.0) else 1.0, increment)


@kernel
def diagonal_steps(
    mean: ndarray,
    variance: ndarray,
    tables: ndarray,
    observer: Observer,
    chunk: Chunk,
    sensitivity: ndarray,
    constant: bool,
    increment: ndarray,
) -> None:
    """Take the steps of `DiagonalFilter` in place.

    `mean`, `variance` and `sensitivity` are `[width]`, and `increment` is room for one more such vector.
    """
    precision = 1.0 / chunk.noise**2
    for step in range(len(chunk.lengths)):
        dt = chunk.lengths[step]
        table = table_at(tables, step)
        read_step(observer, chunk, step)
        total_precision = dot(observer.weights, observer.weights) * dt * precision
        if not constant:
            for j in range(0, len(mean), LANES):
                prior = load(variance, j)
                store(variance, j, prior / (1.0 + total_precision * load(sensitivity, j) * prior))
        for first in range(0, len(observer.chosen), LANES):
            _update_on_group(mean, variance, increment, observer, first, dt, precision)
        predict_mean(mean, table)
        if not constant:
            for j in range(0, len(mean), LANES):
                own = load(table, (MATRIX, j))
                other = load(table, (MATRIX + 1, j))
                posterior = load(variance, j)
                carried = own * own * posterior + other * other * swap_pairs(posterior)
                store(variance, j, carried + load(table, (NOISE, j)))
