"""Sums of plane waves, `sum_w 2 Re(a_w exp(i k_w.x))`, on a uniform grid or at scattered places."""

import math

import numpy as np
import torch
from torch import Tensor

GridShape = tuple[int, int]  # points along y, then along x


def grid_points(shape: GridShape) -> Tensor:
    """The (x, y) of a uniform grid on the periodic square, row after row: `[ny * nx, 2]`."""
    y, x = (torch.arange(side, dtype=torch.float64) * (math.tau / side) for side in shape)
    return torch.cartesian_prod(y, x).flip(-1)


def grid_slots(wavenumbers: np.ndarray, shape: GridShape) -> np.ndarray:
    """Where each wavenumber `[..., 2]` lies in the flattened two-dimensional FFT of a grid."""
    rows, columns = shape
    return (wavenumbers[..., 1] % rows) * columns + wavenumbers[..., 0] % columns


def gather_waves(amplitudes: Tensor, slots: np.ndarray, count: int) -> Tensor:
    """Add up the `amplitudes` `[..., W]` that share a slot: `[..., count]`."""
    spectrum = amplitudes.new_zeros(*amplitudes.shape[:-1], count)
    index = torch.as_tensor(slots, device=amplitudes.device).expand(amplitudes.shape)
    return spectrum.scatter_add(-1, index, amplitudes)


def sum_on_grid(amplitudes: Tensor, wavenumbers: np.ndarray, shape: GridShape) -> Tensor:
    """Sum waves on a grid, by FFT. The values are exact even where the grid is too coarse to resolve the waves.

    Args:
        amplitudes: Complex, `[..., W]`.
        wavenumbers: Integers (kx, ky), `[W, 2]`.
        shape: The number of points along y and x.

    Returns:
        The values at the points `2 pi j / side`, `[..., y, x]`.
    """
    spectrum = gather_waves(2 * amplitudes, grid_slots(wavenumbers, shape), math.prod(shape))
    return torch.fft.ifft2(spectrum.unflatten(-1, shape), norm="forward").real


def sum_at_places(amplitudes: Tensor, wavenumbers: np.ndarray, places: Tensor) -> Tensor:
    """Sum waves at scattered places, along y and then along x, so that no `[L, W]` matrix is formed.

    Args:
        amplitudes: Complex, `[..., W]`.
        wavenumbers: Integers (kx, ky), `[W, 2]`.
        places: The (x, y) of each place, `[..., L, 2]`.

    Returns:
        The values, `[..., L]`.
    """
    lowest = wavenumbers.min(0)
    columns, rows = (wavenumbers.max(0) - lowest + 1).tolist()
    spectrum = gather_waves(2 * amplitudes, grid_slots(wavenumbers - lowest, (rows, columns)), rows * columns)
    along_x = _phasors(places[..., 0], int(lowest[0]), columns)
    along_y = _phasors(places[..., 1], int(lowest[1]), rows)
    return ((along_y @ spectrum.unflatten(-1, (rows, columns))) * along_x).real.sum(-1)


def _phasors(coordinate: Tensor, lowest: int, count: int) -> Tensor:
    """`exp(i k x)` for `count` successive k: `[..., count]`."""
    k = torch.arange(lowest, lowest + count, dtype=coordinate.dtype, device=coordinate.device)
    angles = coordinate[..., None] * k
    return torch.complex(angles.cos(), angles.sin())
