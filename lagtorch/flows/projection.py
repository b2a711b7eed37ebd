"""States of one basis, expressed in another."""

from collections import defaultdict

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from lagtorch.flows.basis import Basis


def project(states: Tensor, source: Basis, target: Basis) -> Tensor:
    """Express states in another basis.

    A mode that both bases have keeps its coefficient. The others fit the velocity at their wavenumber and in their
    layer by least squares.

    Args:
        states: Coefficients in `source`, `[T, n]` or `[n]`, on the CPU.
        source: The basis that they are in.
        target: The basis that is wanted.

    Returns:
        Coefficients in `target`, `[T, m]` or `[m]`.
    """
    return torch.from_numpy(states.numpy() @ projection(source, target).T)


def projection(source: Basis, target: Basis) -> scipy.sparse.csr_array:
    """The sparse matrix of `project`, `[m, n]`."""
    if source == target:
        return scipy.sparse.eye_array(source.size, format="csr")
    matrix = scipy.sparse.lil_array((target.size, source.size))
    for row, axis in enumerate(target.mean_axes):
        if axis in source.mean_axes:
            matrix[row, source.mean_axes.index(axis)] = 1
    sources = _modes_by_wavenumber(source)
    for (layer, kx, ky), rows in _modes_by_wavenumber(target).items():
        for sign in (1, -1):
            columns = sources.get((layer, sign * kx, sign * ky))
            if not columns:
                continue
            given = source.vectors[columns] if sign == 1 else source.vectors[columns].conj()
            for (i, j), weight in np.ndenumerate(_fit(target.vectors[rows], given)):
                row = len(target.mean_axes) + 2 * rows[i]
                column = len(source.mean_axes) + 2 * columns[j]
                matrix[row, column] = weight.real
                matrix[row, column + 1] = -sign * weight.imag
                matrix[row + 1, column] = weight.imag
                matrix[row + 1, column + 1] = sign * weight.real
    return matrix.tocsr()


def _fit(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    """How much of each wanted velocity vector stands for each given one."""
    same = np.isclose(wanted[:, None], given).all(-1)
    return same.astype(complex) if same.any(1).all() else np.linalg.pinv(wanted.T) @ given.T


def _modes_by_wavenumber(basis: Basis) -> dict[tuple[int, int, int], list[int]]:
    modes = defaultdict(list)
    for mode, (layer, (kx, ky)) in enumerate(zip(basis.layers.tolist(), basis.wavenumbers.tolist(), strict=True)):
        modes[layer, kx, ky].append(mode)
    return modes
