"""The time loop of the filters with a diagonal covariance."""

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
    mean: ndarray, variance: ndarray, shift: ndarray, observer: Observer, first: int, dt: float, precision: float
) -> None:
    """Update the mean on the vector of tracers from `first`, but not beyond the step that fits them best."""
    compute_phases(observer, first)
    weights = load(observer.weights, first)
    misfit_x = (load(observer.moves, (0, first)) - dt * velocity(observer, mean, 0)) * weights
    misfit_y = (load(observer.moves, (1, first)) - dt * velocity(observer, mean, 1)) * weights
    pull_x = misfit_x * weights
    pull_y = misfit_y * weights
    for component in range(len(observer.mean_axes)):
        i = mean_slot(observer, component)
        shift[i] = precision * variance[i] * total(pull_y if observer.mean_axes[component] else pull_x)
    for mode in range(len(observer.wavenumbers)):
        real_x, imaginary_x = mode_columns(observer, mode, 0)
        real_y, imaginary_y = mode_columns(observer, mode, 1)
        i = observer.first_mode + 2 * mode
        shift[i] = precision * variance[i] * total(real_x * pull_x + real_y * pull_y)
        shift[i + 1] = precision * variance[i + 1] * total(imaginary_x * pull_x + imaginary_y * pull_y)
    explained_x = dt * velocity(observer, shift, 0) * weights
    explained_y = dt * velocity(observer, shift, 1) * weights
    along = total(explained_x * misfit_x + explained_y * misfit_y)
    square = total(explained_x * explained_x + explained_y * explained_y)
    add_scaled(mean, along / square if square > max(along, 0.0) else 1.0, shift)


@kernel
def diagonal_steps(
    mean: ndarray,
    variance: ndarray,
    tables: ndarray,
    observer: Observer,
    chunk: Chunk,
    visibility: ndarray,
    constant: bool,
    shift: ndarray,
) -> None:
    """Take the steps of `DiagonalFilter` in place. `shift` is room for a vector."""
    precision = 1.0 / chunk.noise**2
    for step in range(len(chunk.lengths)):
        dt = chunk.lengths[step]
        table = table_at(tables, step)
        read_step(observer, chunk, step)
        exposure = dot(observer.weights, observer.weights) * dt * precision
        if not constant:
            for j in range(0, len(mean), LANES):
                prior = load(variance, j)
                store(variance, j, prior / (1.0 + exposure * load(visibility, j) * prior))
        for first in range(0, len(observer.chosen), LANES):
            _update_on_group(mean, variance, shift, observer, first, dt, precision)
        predict_mean(mean, table)
        if not constant:
            for j in range(0, len(mean), LANES):
                own = load(table, (MATRIX, j))
                other = load(table, (MATRIX + 1, j))
                posterior = load(variance, j)
                carried = own * own * posterior + other * other * swap_pairs(posterior)
                store(variance, j, carried + load(table, (NOISE, j)))
