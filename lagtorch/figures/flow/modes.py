"""Fields from stored coefficients. This uses NumPy alone, so that making a report does not load torch."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

SIDE = 2 * np.pi
_CONJUGATE_KIND = {"gravity+": "gravity-", "gravity-": "gravity+"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Modes:
    """A stored `lagtorch.Basis`. A state holds the mean flow, and then the real and imaginary part of each mode."""

    wavenumbers: np.ndarray
    vectors: np.ndarray
    kinds: np.ndarray
    mean_axes: np.ndarray
    layers: np.ndarray

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "Modes":
        """Take the basis from the arrays that were stored with a truth or an estimate."""
        kinds = arrays["basis_kinds"].astype(str)
        return cls(
            arrays["basis_wavenumbers"].reshape(-1, 2),
            arrays["basis_vectors"].reshape(-1, 2),
            kinds,
            arrays["basis_mean_axes"].astype(int),
            arrays.get("basis_layers", np.zeros(len(kinds), int)),
        )

    @classmethod
    def of_model(cls, arrays: Mapping[str, np.ndarray]) -> "Modes":
        """Give the modes that a stored model's parameters belong to: its own, or else those of the estimate."""
        own = {name.removeprefix("model_"): array for name, array in arrays.items() if name.startswith("model_basis")}
        return cls.of(own or arrays)

    @property
    def varies_along_x_alone(self) -> bool:
        return not self.wavenumbers[:, 1].any()

    @property
    def layer_count(self) -> int:
        return int(self.layers.max(initial=0)) + 1

    @property
    def max_wavenumber(self) -> int:
        return int(np.abs(self.wavenumbers).max(initial=1))

    @property
    def families(self) -> np.ndarray:
        """Each mode's kind, with the two gravity waves as one."""
        return np.char.rstrip(self.kinds, "+-")

    def label(self, index: int) -> str:
        """Name an entry of the state."""
        if index < len(self.mean_axes):
            return f"Mean flow {'uv'[self.mean_axes[index]]}"
        mode, part = divmod(index - len(self.mean_axes), 2)
        kx, ky = self.wavenumbers[mode]
        kind = self.kinds[mode]
        is_shear = kind == "shear" and self.varies_along_x_alone
        symbol = f"ψ{kx}".translate(_SUBSCRIPTS) if is_shear else f"z({kx}, {ky})"
        name = f"{('Re', 'Im')[part]} {symbol}"
        return f"{name}, {kind}" if len(set(self.kinds)) > 1 else name

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """Turn states `[..., n]` into the complex z of each mode, `[..., K]`."""
        pairs = states[..., len(self.mean_axes) :]
        return pairs[..., 0::2] + 1j * pairs[..., 1::2]

    def energies(self, states: np.ndarray) -> np.ndarray:
        """Give |r z|² of each mode, `[..., K]`."""
        return np.abs(self.coefficients(states)) ** 2 * (np.abs(self.vectors) ** 2).sum(axis=1)

    def transform(self, state: np.ndarray, layer: int = 0, reach: int | None = None) -> np.ndarray:
        """Give the Fourier transform of a layer's velocity, in which any two bases can be compared.

        Args:
            state: Coefficients, `[n]`.
            layer: Which layer, counted from the top.
            reach: The largest |kx| and |ky| to keep. By default, all.

        Returns:
            The complex amplitudes of u and v, `[2, ky, kx]`, for wavenumbers from -reach to reach.
        """
        reach = reach or self.max_wavenumber
        kept = (self.layers == layer) & (np.abs(self.wavenumbers).max(axis=1) <= reach)
        kx, ky = reach + self.wavenumbers[kept].T
        half = np.zeros((2, 2 * reach + 1, 2 * reach + 1), complex)
        for component, vectors in zip(half, self.vectors[kept].T, strict=True):
            np.add.at(component, (ky, kx), self.coefficients(state)[kept] * vectors)
        if layer == 0:
            half[self.mean_axes, reach, reach] = state[: len(self.mean_axes)] / 2
        return half + half[:, ::-1, ::-1].conj()

    def velocity(self, state: np.ndarray, axis: np.ndarray, layer: int = 0) -> np.ndarray:
        """Give u and v, `[2, y, x]`, on the grid that has the points `axis` along both sides."""
        return _on_grid(self.transform(state, layer), axis)

    def vorticity(self, state: np.ndarray, axis: np.ndarray, layer: int = 0) -> np.ndarray:
        """Give ∂v/∂x − ∂u/∂y, `[y, x]`."""
        u, v = self.transform(state, layer)
        k = np.arange(len(u)) - len(u) // 2
        return _on_grid(1j * (k * v - k[:, None] * u), axis)

    def cross_flow(self, states: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """Give the top layer's v along the line y = 0 for states `[T, n]`: `[T, x]`."""
        sums_over_ky = np.array([self.transform(state)[1].sum(axis=0) for state in states])
        return (sums_over_ky @ _waves(self.max_wavenumber, axis)).real

    def plane(self, values: np.ndarray, kind: str, reach: int, odd: bool = False) -> np.ndarray:
        """Lay out values `[K]`, one for each mode, on the plane of wavenumbers.

        Args:
            values: The modes' values.
            kind: Only modes of this kind are shown. With "", the top layer's modes of all kinds are added up.
            reach: The largest |kx| and |ky|.
            odd: Whether a mode's conjugate, at -k, has the opposite value, as with frequencies.

        Returns:
            The values `[ky, kx]`, with NaN where there is no mode.
        """
        plane = np.zeros((2 * reach + 1, 2 * reach + 1))
        is_filled = np.zeros_like(plane, bool)
        for sign, wanted in ((1, kind), (-1, _CONJUGATE_KIND.get(kind, kind))):
            kept = self.kinds == wanted if wanted else self.layers == 0
            kept &= np.abs(self.wavenumbers).max(axis=1) <= reach
            kx, ky = reach + sign * self.wavenumbers[kept].T
            np.add.at(plane, (ky, kx), values[kept] * (sign if odd else 1))
            is_filled[ky, kx] = True
        return np.where(is_filled, plane, np.nan)


def cell_centres(count: int) -> np.ndarray:
    """Place `count` points evenly along a side of the square."""
    return (np.arange(count) + 0.5) * SIDE / count


def layer_name(layer: int, count: int) -> str:
    return f"{('upper', 'lower')[layer]} layer" if count == 2 else f"layer {layer + 1}"


def _waves(reach: int, axis: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.outer(np.arange(-reach, reach + 1), axis))


def _on_grid(transform: np.ndarray, axis: np.ndarray) -> np.ndarray:
    waves = _waves(transform.shape[-1] // 2, axis)
    return (waves.T @ transform @ waves).real
