"""The Fourier basis that turns a state into a velocity field on the periodic square."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.kernels.observe import Observer, make_observer


class Basis:
    """The velocity `w + sum_k 2 Re(z_k r_k exp(i k.x))`, summed over one mode of each conjugate pair.

    The state is the mean flow's components, along `mean_axes` (0 is x, 1 is y), and then (Re z, Im z) for each mode.
    `wavenumbers` is [K, 2] integers, `vectors` is r_k as [K, 2] complex numbers, and `kinds` names each mode's type.
    """

    def __init__(
        self,
        wavenumbers: ArrayLike,
        vectors: ArrayLike,
        kinds: Sequence[str] | str = "mode",
        mean_axes: Sequence[int] = (),
    ) -> None:
        given = np.asarray(wavenumbers, np.float64)
        self.vectors = np.array(vectors, np.complex128)
        if given.size == self.vectors.size == 0:
            given, self.vectors = given.reshape(0, 2), self.vectors.reshape(0, 2)
        if given.ndim != 2 or given.shape[1] != 2 or self.vectors.shape != given.shape:
            raise LagtorchError(
                f"A basis needs wavenumbers and vectors of shape [K, 2], not {given.shape} and {self.vectors.shape}."
            )
        if (given != np.round(given)).any() or not given.any(1).all():
            raise LagtorchError("A basis needs whole wavenumbers, and none of (0, 0): use mean_axes for a mean flow.")
        self.wavenumbers = given.astype(np.int64)
        self.kinds = (kinds,) * len(given) if isinstance(kinds, str) else tuple(map(str, kinds))
        self.mean_axes = tuple(map(int, mean_axes))
        if len(self.kinds) != len(given) or self.mean_axes not in [(), (0,), (1,), (0, 1)]:
            raise LagtorchError("A basis needs one kind for each mode, and mean_axes (), (0,), (1,) or (0, 1).")

    @property
    def size(self) -> int:
        return len(self.mean_axes) + 2 * len(self.wavenumbers)

    @property
    def labels(self) -> list[str]:
        modes = [f"{kind} ({kx}, {ky})" for kind, (kx, ky) in zip(self.kinds, self.wavenumbers, strict=True)]
        return ["uv"[axis] for axis in self.mean_axes] + [f"{part} {mode}" for mode in modes for part in ("Re", "Im")]

    @property
    def squared_speeds(self) -> np.ndarray:
        """|r_k|^2, which turns a mode's variance into its energy."""
        return (np.abs(self.vectors) ** 2).sum(1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis):
            return NotImplemented
        same_modes = np.array_equal(self.wavenumbers, other.wavenumbers) and np.allclose(self.vectors, other.vectors)
        return same_modes and self.mean_axes == other.mean_axes

    def __repr__(self) -> str:
        return f"Basis({len(self.wavenumbers)} modes, mean_axes={self.mean_axes})"

    def matrix(self, positions: Tensor) -> Tensor:
        """A(X): [..., L, 2] to [..., 2L, n]. Rows are u and v of the first tracer, then of the second, and so on."""
        wavenumbers, phases, amplitudes = map(positions.new_tensor, self._waves)
        entries = amplitudes * torch.nn.functional.linear(positions, wavenumbers, phases).cos()
        return entries.unflatten(-1, (2, self.size)).flatten(-3, -2)

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each of a tracer's 2n entries of A(X) is `amplitude cos(k.x + phase)`: k, the phase and the amplitude."""
        modes = 2 * np.stack([self.vectors.T, 1j * self.vectors.T], -1).reshape(2, -1)
        entries = np.hstack([np.eye(2)[:, list(self.mean_axes)], modes]).ravel()
        wavenumbers = np.vstack([np.zeros((len(self.mean_axes), 2)), self.wavenumbers.repeat(2, 0)])
        return np.tile(wavenumbers, (2, 1)), np.angle(entries), np.abs(entries)

    def velocity(self, state: Tensor, positions: Tensor) -> Tensor:
        """The velocity of `state` [..., n] at `positions` [..., L, 2]: [..., L, 2]."""
        return torch.einsum("...mn,...n->...m", self.matrix(positions), state).unflatten(-1, (-1, 2))

    def modes(self, state: Tensor) -> Tensor:
        """The complex z_k of `state` [..., n]: [..., K]."""
        first = len(self.mean_axes)
        return torch.complex(state[..., first::2], state[..., first + 1 :: 2])

    def truncated(self, max_wavenumber: int) -> Self:
        kept = np.flatnonzero(np.abs(self.wavenumbers).max(1) <= max_wavenumber)
        return type(self)(self.wavenumbers[kept], self.vectors[kept], [self.kinds[i] for i in kept], self.mean_axes)

    def observer(self, tracers: int) -> Observer:
        return make_observer(self.wavenumbers, self.vectors, self.mean_axes, tracers)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "basis_wavenumbers": self.wavenumbers,
            "basis_vectors": self.vectors,
            "basis_kinds": np.array(self.kinds, str),
            "basis_mean_axes": np.array(self.mean_axes, np.int64),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        return cls(*(arrays[f"basis_{name}"] for name in ("wavenumbers", "vectors", "kinds", "mean_axes")))


class Part(NamedTuple):
    """Some of a flow's motion, named so that it can be found in any basis. None stands for all."""

    mean_axes: tuple[int, ...] = ()
    wavenumbers: tuple[tuple[int, int], ...] | None = None
    kinds: tuple[str, ...] | None = None

    def mask(self, basis: Basis) -> np.ndarray:
        """Which entries of a state in `basis` belong to the part."""
        modes = [
            (self.wavenumbers is None or (kx, ky) in self.wavenumbers or (-kx, -ky) in self.wavenumbers)
            and (self.kinds is None or kind in self.kinds)
            for (kx, ky), kind in zip(basis.wavenumbers.tolist(), basis.kinds, strict=True)
        ]
        return np.array([axis in self.mean_axes for axis in basis.mean_axes] + list(np.repeat(modes, 2)), bool)


def project(states: Tensor, source: Basis, target: Basis) -> Tensor:
    """`states` [..., n] as coefficients in `target`.

    A mode that both have keeps its coefficient. The others fit the velocity at their wavenumber by least squares.
    """
    if source == target:
        return states
    matrix = np.zeros((target.size, source.size))
    for row, axis in enumerate(target.mean_axes):
        if axis in source.mean_axes:
            matrix[row, source.mean_axes.index(axis)] = 1
    sources, targets = _by_wavenumber(source), _by_wavenumber(target)
    for (kx, ky), rows in targets.items():
        for sign in (1, -1):
            if not (columns := sources.get((sign * kx, sign * ky))):
                continue
            given = source.vectors[columns] if sign == 1 else source.vectors[columns].conj()
            same: np.ndarray = np.all(np.isclose(target.vectors[rows][:, None], given), axis=-1)
            weights = same.astype(complex) if same.any(1).all() else np.linalg.pinv(target.vectors[rows].T) @ given.T
            for (i, j), weight in np.ndenumerate(weights):
                row, column = len(target.mean_axes) + 2 * rows[i], len(source.mean_axes) + 2 * columns[j]
                block = [[weight.real, -sign * weight.imag], [weight.imag, sign * weight.real]]
                matrix[row : row + 2, column : column + 2] = block
    return states @ states.new_tensor(matrix).T


def _by_wavenumber(basis: Basis) -> dict[tuple[int, int], list[int]]:
    modes = defaultdict(list)
    for mode, (kx, ky) in enumerate(basis.wavenumbers.tolist()):
        modes[kx, ky].append(mode)
    return modes
