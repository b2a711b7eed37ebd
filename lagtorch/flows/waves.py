"""Sums of plane waves, `sum_w 2 Re(a_w exp(i k_w.x))`, on a uniform grid or at scattered places."""

import math

import numpy as np
import torch
from torch import Tensor

GridShape = tuple[int, int]  # points along y, then along x


class Constant:
    """An array that is copied only once to each device and precision, so that no step waits for the copy."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self._holds_indices = array.dtype.kind == "i"  # torch.compile cannot read this from the array
        self._tensors: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, tensor: Tensor) -> Tensor:
        """Give the array with the device and the dtype of `tensor`. Whole numbers stay so, to serve as indices."""
        key = (tensor.device, torch.int64 if self._holds_indices else tensor.dtype)
        if key in self._tensors:
            return self._tensors[key]
        if torch.compiler.is_compiling():  # its tensors would not serve outside
            return torch.tensor(self._array, device=key[0], dtype=key[1])
        with torch.inference_mode(False):  # nor would those that are made for inference
            self._tensors[key] = torch.tensor(self._array, device=key[0], dtype=key[1])
        return self._tensors[key]


def grid_slots(wavenumbers: np.ndarray, shape: GridShape) -> np.ndarray:
    """Where each wavenumber `[..., 2]` lies in the flattened two-dimensional FFT of a grid."""
    rows, columns = shape
    return (wavenumbers[..., 1] % rows) * columns + wavenumbers[..., 0] % columns


def gather_waves(amplitudes: Tensor, slots: np.ndarray | Tensor, count: int) -> Tensor:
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


class ScatteredSum:
    """Sums waves at scattered places, along y and then along x, so that no `[L, W]` matrix is formed.

    Args:
        wavenumbers: Integers (kx, ky), `[W, 2]`.
    """

    def __init__(self, wavenumbers: np.ndarray) -> None:
        self._lowest = wavenumbers.min(0).tolist()
        columns, rows = (np.ptp(wavenumbers, axis=0) + 1).tolist()
        self._shape = (rows, columns)
        self._slots = Constant(grid_slots(wavenumbers - self._lowest, self._shape))

    def __call__(self, amplitudes: Tensor, places: Tensor) -> Tensor:
        """Sum the complex `amplitudes` `[..., W]` at the (x, y) of `places` `[..., L, 2]`: `[..., L]`."""
        rows, columns = self._shape
        spectrum = gather_waves(amplitudes, self._slots.like(amplitudes), rows * columns)
        along_x = _phasors(places[..., 0], self._lowest[0], columns)
        along_y = _phasors(places[..., 1], self._lowest[1], rows)
        return 2 * ((along_y @ spectrum.unflatten(-1, self._shape)) * along_x).real.sum(-1)


def _phasors(coordinate: Tensor, lowest: int, count: int) -> Tensor:
    """`exp(i k x)` for `count` successive k: `[..., count]`."""
    k = torch.arange(lowest, lowest + count, dtype=coordinate.dtype, device=coordinate.device)
    angles = coordinate[..., None] * k
    return torch.complex(angles.cos(), angles.sin())
