"""The Fourier basis that turns a state into a velocity field on the periodic square."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.flows.waves import Constant, GridShape, ScatteredSum, gather_waves, grid_slots, sum_on_grid
from lagtorch.kernels.carry.small import SmallFlowKernel
from lagtorch.kernels.observe import Observer, make_observer

_LARGEST_DENSE = 1024  # coefficients, up to which a velocity is a product with `Basis.matrix`


class Basis:
    """The modes whose coefficients make up a flow's state.

    The velocity is `w + sum_k 2 Re(z_k r_k exp(i k.x))`, summed over one mode of each conjugate pair. A state lists
    the components of the mean flow w, and then Re z and Im z of each mode.

    Args:
        wavenumbers: The integers (kx, ky) of each mode, `[K, 2]`.
        vectors: The complex velocity r_k of each mode, `[K, 2]`.
        kinds: The name of each mode's type, or one name for all.
        mean_axes: The components of the mean flow that the state holds: 0 is along x, and 1 along y.
        layers: The layer of each mode, counted from the top. The tracers and the mean flow are in layer 0.
    """

    def __init__(
        self,
        wavenumbers: ArrayLike,
        vectors: ArrayLike,
        kinds: Sequence[str] | str = "mode",
        mean_axes: Sequence[int] = (),
        layers: ArrayLike | None = None,
    ) -> None:
        given = np.asarray(wavenumbers, np.float64)
        self.vectors = np.array(vectors, np.complex128)
        if given.size == self.vectors.size == 0:
            given = given.reshape(0, 2)
            self.vectors = self.vectors.reshape(0, 2)
        if given.ndim != 2 or given.shape[1] != 2 or self.vectors.shape != given.shape:
            raise LagtorchError(
                f"A basis needs wavenumbers and vectors of shape [K, 2], not {given.shape} and {self.vectors.shape}."
            )
        if not (np.isfinite(given).all() and np.isfinite(self.vectors).all()):
            raise LagtorchError("A basis needs wavenumbers and vectors that are finite numbers.")
        if (given != np.round(given)).any() or not given.any(1).all():
            raise LagtorchError("A basis needs whole wavenumbers, and none of (0, 0): use mean_axes for a mean flow.")
        self.wavenumbers = given.astype(np.int64)
        self.kinds = (kinds,) * len(given) if isinstance(kinds, str) else tuple(map(str, kinds))
        self.mean_axes = tuple(map(int, mean_axes))
        if len(self.kinds) != len(given) or self.mean_axes not in [(), (0,), (1,), (0, 1)]:
            raise LagtorchError("A basis needs one kind for each mode, and mean_axes (), (0,), (1,) or (0, 1).")
        self.layers = np.zeros(len(given), np.int64) if layers is None else np.array(layers)
        if self.layers.shape != (len(given),) or self.layers.dtype.kind != "i" or (self.layers < 0).any():
            raise LagtorchError("A basis with layers needs one whole number from 0 up for each mode.")

    @property
    def size(self) -> int:
        """The number n of real coefficients in a state."""
        return len(self.mean_axes) + 2 * len(self.wavenumbers)

    @property
    def layer_count(self) -> int:
        """The number of layers."""
        return int(self.layers.max(initial=0)) + 1

    @property
    def max_wavenumber(self) -> int:
        """The largest |kx| or |ky|."""
        return int(np.abs(self.wavenumbers).max(initial=0))

    @property
    def labels(self) -> list[str]:
        """A name for each coefficient."""
        modes = [f"{kind} ({kx}, {ky})" for kind, (kx, ky) in zip(self.kinds, self.wavenumbers, strict=True)]
        return ["uv"[axis] for axis in self.mean_axes] + [f"{part} {mode}" for mode in modes for part in ("Re", "Im")]

    @property
    def squared_speeds(self) -> np.ndarray:
        """|r_k|^2, which turns a mode's variance into its energy: `[K]`."""
        return (np.abs(self.vectors) ** 2).sum(1)

    @property
    def energy_weights(self) -> np.ndarray:
        """What each coefficient's square adds to the mean square velocity of its layer: `[n]`."""
        return np.concatenate([np.ones(len(self.mean_axes)), np.repeat(2 * self.squared_speeds, 2)])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis):
            return NotImplemented
        return (
            self.mean_axes == other.mean_axes
            and np.array_equal(self.wavenumbers, other.wavenumbers)
            and np.array_equal(self.layers, other.layers)
            and np.allclose(self.vectors, other.vectors)
        )

    def __repr__(self) -> str:
        layers = f" in {self.layer_count} layers" if self.layer_count > 1 else ""
        return f"Basis({len(self.wavenumbers)} modes{layers}, mean_axes={self.mean_axes})"

    def modes(self, state: Tensor) -> Tensor:
        """The complex z_k, `[..., K]`, of a state `[..., n]`."""
        first = len(self.mean_axes)
        return state[..., first::2] + 1j * state[..., first + 1 :: 2]

    def select(self, kept: np.ndarray) -> Self:
        """The basis of the mean flow and of the modes where `kept` `[K]` is true."""
        kinds = np.array(self.kinds, str)[kept].tolist()
        return type(self)(self.wavenumbers[kept], self.vectors[kept], kinds, self.mean_axes, self.layers[kept])

    def truncated(self, max_wavenumber: int) -> Self:
        """The basis of the modes with |kx| and |ky| up to `max_wavenumber`."""
        return self.select(np.abs(self.wavenumbers).max(1) <= max_wavenumber)

    def matrix(self, positions: Tensor) -> Tensor:
        """The matrix A(X) that turns a state into the velocities of tracers.

        Args:
            positions: The tracers' (x, y), `[..., L, 2]`.

        Returns:
            `[..., 2L, n]`. Its rows are u and v of the first tracer, then of the second, and so on.
        """
        wavenumbers, phases, amplitudes = (constant.like(positions) for constant in self._cosines)
        entries = amplitudes * torch.nn.functional.linear(positions, wavenumbers, phases).cos()
        return entries.unflatten(-1, (2, self.size)).flatten(-3, -2)

    @cached_property
    def _cosines(self) -> tuple[Constant, Constant, Constant]:
        """Each of a tracer's 2n entries of A(X) is `amplitude cos(k.x + phase)`: k, the phase and the amplitude."""
        vectors = self._vectors_in(0).T
        modes = 2 * np.stack([vectors, 1j * vectors], -1).reshape(2, -1)
        entries = np.hstack([np.eye(2)[:, list(self.mean_axes)], modes]).ravel()
        wavenumbers = np.vstack([np.zeros((len(self.mean_axes), 2)), self.wavenumbers.repeat(2, 0)])
        return Constant(np.tile(wavenumbers, (2, 1))), Constant(np.angle(entries)), Constant(np.abs(entries))

    def _vectors_in(self, layer: int) -> np.ndarray:
        return np.where(self.layers[:, None] == layer, self.vectors, 0)

    def observer(self, tracers: int) -> Observer:
        """What the CPU kernels need to form A(X) for this many tracers."""
        return make_observer(self.wavenumbers, self._vectors_in(0), self.mean_axes, tracers)

    @cached_property
    def _carry_kernels(self) -> dict[bool, SmallFlowKernel]:
        """The kernels of `Flow.carry` on these modes, by whether the flow is linear."""
        return {linear: SmallFlowKernel(self.observer(0), self.size, linear) for linear in (False, True)}

    def velocity(self, state: Tensor, positions: Tensor) -> Tensor:
        """The velocity that tracers feel.

        Args:
            state: Coefficients, `[..., n]`.
            positions: The tracers' (x, y), `[..., L, 2]`.

        Returns:
            Their (u, v), `[..., L, 2]`.
        """
        if self.size <= _LARGEST_DENSE:
            return torch.einsum("...mn,...n->...m", self.matrix(positions), state).unflatten(-1, (-1, 2))
        chosen, vectors, summed = self._top_waves
        amplitudes = self._wave_amplitudes(state).index_select(-1, chosen.like(state))
        return summed(amplitudes[..., None, :] * vectors.like(amplitudes), positions[..., None, :, :]).mT

    @cached_property
    def _top_waves(self) -> tuple[Constant, Constant, ScatteredSum]:
        """The numbers of the waves that tracers feel, their (u, v), and what sums them."""
        chosen = np.flatnonzero(np.append(np.ones(len(self.mean_axes)), self.layers == 0))
        return Constant(chosen), Constant(self._wave_vectors(0)[:, chosen]), ScatteredSum(self._wave_numbers[chosen])

    # On a grid, each component of the mean flow counts as one more wave, of wavenumber zero.

    @cached_property
    def _wave_numbers(self) -> np.ndarray:
        return np.vstack([np.zeros((len(self.mean_axes), 2), np.int64), self.wavenumbers])

    def _wave_amplitudes(self, state: Tensor) -> Tensor:
        modes = self.modes(state)
        return torch.cat([state[..., : len(self.mean_axes)] / 2, modes], -1) if self.mean_axes else modes

    def _wave_vectors(self, layer: int) -> np.ndarray:
        """The (u, v) of each wave in `layer`: `[2, W]`."""
        mean_flow = np.eye(2)[list(self.mean_axes)] * (layer == 0)
        return np.vstack([mean_flow, self._vectors_in(layer)]).T

    def grid_velocity(self, state: Tensor, shape: GridShape, layer: int = 0) -> Tensor:
        """The velocity on a uniform grid, by FFT.

        Args:
            state: Coefficients, `[..., n]`.
            shape: The number of points along y and x. They lie at `2 pi j / side`.
            layer: Which layer, counted from the top.

        Returns:
            u and v, `[..., 2, y, x]`.
        """
        amplitudes = self._wave_amplitudes(state)
        vectors = amplitudes.new_tensor(self._wave_vectors(layer))
        return sum_on_grid(amplitudes[..., None, :] * vectors, self._wave_numbers, shape)

    def grid_variance(self, spread: Tensor, shape: GridShape) -> Tensor:
        """The variance of the top layer's velocity on a uniform grid.

        A product of two waves is two waves, at the sum and at the difference of their wavenumbers. So the variance is
        one more sum of waves, and costs no more than reading `spread`.

        Args:
            spread: Covariances of the coefficients, `[T, n, n]`, or their diagonals, `[T, n]`.
            shape: The number of points along y and x.

        Returns:
            The variances of u and v, `[T, 2, y, x]`.
        """
        waves = np.arange(len(self._wave_numbers))
        if spread.ndim == 2:
            first = second = waves
            parts = self._wave_amplitudes(spread.sqrt())
            plain = parts.real.square() - parts.imag.square()
            conjugated = parts.abs().square()
        else:
            first, second = np.indices((len(waves), len(waves))).reshape(2, -1)
            parts = self._wave_amplitudes(spread).mT
            plain = self._wave_amplitudes(parts).flatten(1)
            conjugated = self._wave_amplitudes(parts.conj()).flatten(1)
        k = self._wave_numbers
        r = parts.new_tensor(self._wave_vectors(0))
        sums = plain[:, None] * (r[:, second] * r[:, first])
        differences = conjugated[:, None] * (r[:, second] * r[:, first].conj())
        wavenumbers = np.vstack([k[second] + k[first], k[second] - k[first]])
        return sum_on_grid(torch.cat([sums, differences], -1), wavenumbers, shape).clamp(min=0)

    def streamfunction(self, state: Tensor, shape: GridShape) -> Tensor:
        """The function psi whose Laplacian is the vorticity `dv/dx - du/dy`, on a uniform grid, by FFT.

        Args:
            state: Coefficients, `[..., n]`.
            shape: The number of points along y and x.

        Returns:
            psi in each layer, `[..., layer, y, x]`.
        """
        kx, ky = self.wavenumbers.T
        curls = 1j * (kx * self.vectors[:, 1] - ky * self.vectors[:, 0])
        weights = -curls / (kx**2 + ky**2) * (self.layers == np.arange(self.layer_count)[:, None])
        modes = self.modes(state)
        return sum_on_grid(modes[..., None, :] * modes.new_tensor(weights), self.wavenumbers, shape)

    @cached_property
    def grid_shape(self) -> tuple[int, int, int]:
        """The shape (field, y, x) that `to_grid` flattens. Its points lie at `2 pi j / side`."""
        side = 2 * self.max_wavenumber + 2
        return int(self._wave_fields.max()) + 1, side, side

    @cached_property
    def _wave_fields(self) -> np.ndarray:
        """Waves of one wavenumber, such as those of two layers, need different fields to be told apart."""
        seen: dict[tuple[int, int], int] = defaultdict(int)
        fields = []
        for kx, ky in self._wave_numbers.tolist():
            pair = max((kx, ky), (-kx, -ky))
            fields.append(seen[pair])
            seen[pair] += 1
        return np.array(fields)

    @cached_property
    def _wave_slots(self) -> Constant:
        shape = self.grid_shape[1:]
        return Constant(self._wave_fields * math.prod(shape) + grid_slots(self._wave_numbers, shape))

    def to_grid(self, states: Tensor) -> Tensor:
        """Turn coefficients into values that each belong to one place, as localisation needs.

        Each layer or type of wave gives one field, `sum_k 2 Re(z_k exp(i k.x))`. The mean flow is the fields' mean.

        Args:
            states: Coefficients, `[..., n]`.

        Returns:
            The values, `[..., G]`, which is `grid_shape` flattened.
        """
        slots = self._wave_slots.like(states)
        spectrum = gather_waves(2 * self._wave_amplitudes(states), slots, math.prod(self.grid_shape))
        return torch.fft.ifft2(spectrum.unflatten(-1, self.grid_shape), norm="forward").real.flatten(-3)

    def from_grid(self, values: Tensor) -> Tensor:
        """Undo `to_grid`, and drop whatever the basis cannot hold.

        Args:
            values: On that grid, `[..., G]`.

        Returns:
            Coefficients, `[..., n]`.
        """
        spectrum = torch.fft.fft2(values.unflatten(-1, self.grid_shape), norm="forward").flatten(-3)
        waves = spectrum.gather(-1, self._wave_slots.like(values).expand(*values.shape[:-1], -1))
        first = len(self.mean_axes)
        # Slicing after the view keeps its gradient aligned in memory, which a single state with one mean axis needs.
        parts = torch.view_as_real(waves)
        return torch.cat([parts[..., :first, 0], parts[..., first:, :].flatten(-2)], -1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The basis as named arrays, for a file."""
        arrays = {
            "basis_wavenumbers": self.wavenumbers,
            "basis_vectors": self.vectors,
            "basis_kinds": np.array(self.kinds, str),
            "basis_mean_axes": np.array(self.mean_axes, np.int64),
        }
        return arrays | ({"basis_layers": self.layers} if self.layer_count > 1 else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Undo `to_arrays`."""
        kinds = arrays["basis_kinds"].tolist()
        mean_axes = arrays["basis_mean_axes"].tolist()
        return cls(arrays["basis_wavenumbers"], arrays["basis_vectors"], kinds, mean_axes, arrays.get("basis_layers"))


class Part(NamedTuple):
    """Some of a flow's motion, named so that it can be found in any basis and scored on its own.

    Attributes:
        mean_axes: The components of the mean flow that belong to it.
        wavenumbers: Its modes' (kx, ky), or None for all.
        kinds: Its modes' types, or None for all.
    """

    mean_axes: tuple[int, ...] = ()
    wavenumbers: tuple[tuple[int, int], ...] | None = None
    kinds: tuple[str, ...] | None = None

    def mask(self, basis: Basis) -> np.ndarray:
        """Which entries of a state in `basis` belong to the part: `[n]`."""
        modes = [
            (self.wavenumbers is None or (kx, ky) in self.wavenumbers or (-kx, -ky) in self.wavenumbers)
            and (self.kinds is None or kind in self.kinds)
            for (kx, ky), kind in zip(basis.wavenumbers.tolist(), basis.kinds, strict=True)
        ]
        return np.array([axis in self.mean_axes for axis in basis.mean_axes] + list(np.repeat(modes, 2)), bool)
