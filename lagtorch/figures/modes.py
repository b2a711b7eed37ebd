"""Fields from stored coefficients. NumPy alone, so that making a report does not load torch."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

SIDE = 2 * np.pi
_CONJUGATE_KIND = {"gravity+": "gravity-", "gravity-": "gravity+"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Mode = tuple[int, int, str]


@dataclass(frozen=True)
class Modes:
    """A stored basis. States hold the mean flow's components, then the real and imaginary part of each mode."""

    wavenumbers: np.ndarray
    vectors: np.ndarray
    kinds: np.ndarray
    mean_axes: np.ndarray

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "Modes":
        names = ("wavenumbers", "vectors", "kinds", "mean_axes")
        wavenumbers, vectors, kinds, mean_axes = (arrays[f"basis_{name}"] for name in names)
        return cls(wavenumbers.reshape(-1, 2), vectors.reshape(-1, 2), kinds.astype(str), mean_axes.astype(int))

    @property
    def layered(self) -> bool:
        """Whether the flow varies along x alone."""
        return not self.wavenumbers[:, 1].any()

    @property
    def families(self) -> np.ndarray:
        """Each mode's kind, with the two gravity waves as one."""
        return np.array([kind.rstrip("+-") for kind in self.kinds], dtype=str)

    @property
    def magnitudes(self) -> np.ndarray:
        return np.hypot(*self.wavenumbers.T)

    @property
    def keys(self) -> list[Mode]:
        return [(int(kx), int(ky), str(kind)) for (kx, ky), kind in zip(self.wavenumbers, self.kinds, strict=True)]

    def label(self, index: int) -> str:
        """The name of an entry of the state."""
        if index < len(self.mean_axes):
            return f"Mean flow {'uv'[self.mean_axes[index]]}"
        mode, part = divmod(index - len(self.mean_axes), 2)
        kx, ky, kind = self.keys[mode]
        symbol = f"ψ{kx}".translate(_SUBSCRIPTS) if kind == "shear" and self.layered else f"z({kx}, {ky})"
        return f"{('Re', 'Im')[part]} {symbol}" + f", {kind}" * (len(set(self.kinds)) > 1)

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """[..., n] -> complex [..., K]."""
        pairs = states[..., len(self.mean_axes) :]
        return pairs[..., 0::2] + 1j * pairs[..., 1::2]

    def mean_flow(self, states: np.ndarray) -> np.ndarray:
        """[..., n] -> [..., 2]."""
        flow = np.zeros((*states.shape[:-1], 2))
        flow[..., self.mean_axes] = states[..., : len(self.mean_axes)]
        return flow

    def energies(self, states: np.ndarray) -> np.ndarray:
        """|r z|² of each mode: [..., n] -> [..., K]."""
        return np.abs(self.coefficients(states)) ** 2 * (np.abs(self.vectors) ** 2).sum(axis=1)

    def velocity(self, state: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """[2, y, x] on the grid `axis` × `axis`."""
        waves = np.stack([self._sum(state, self.vectors[:, component], axis) for component in (0, 1)])
        return waves + self.mean_flow(state)[:, None, None]

    def vorticity(self, state: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """∂v/∂x − ∂u/∂y as [y, x]."""
        kx, ky = self.wavenumbers.T
        return self._sum(state, 1j * (kx * self.vectors[:, 1] - ky * self.vectors[:, 0]), axis)

    def cross_flow(self, states: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """v along the line y = 0: [T, n] -> [T, x]."""
        waves = (self.coefficients(states) * self.vectors[:, 1]) @ np.exp(1j * np.outer(self.wavenumbers[:, 0], axis))
        return 2 * waves.real + self.mean_flow(states)[:, 1:]

    def plane(self, values: np.ndarray, kind: str, reach: int, odd: bool = False) -> np.ndarray:
        """One value per mode as [ky, kx] up to ±`reach`, NaN where there is no mode of `kind`.

        Conjugate modes are filled in, with the opposite sign if `odd`, as for frequencies.
        """
        plane = np.full((2 * reach + 1, 2 * reach + 1), np.nan)
        for key, value in zip(self.keys, values, strict=True):
            for (kx, ky, own), signed in ((key, value), (conjugate(key), -value if odd else value)):
                if own == kind and max(abs(kx), abs(ky)) <= reach:
                    plane[reach + ky, reach + kx] = signed
        return plane

    def _sum(self, state: np.ndarray, weights: np.ndarray, axis: np.ndarray) -> np.ndarray:
        along_x, along_y = (np.exp(1j * np.outer(component, axis)) for component in self.wavenumbers.T)
        return 2 * ((along_y.T * (self.coefficients(state) * weights)) @ along_x).real


def conjugate(mode: Mode) -> Mode:
    return -mode[0], -mode[1], _CONJUGATE_KIND.get(mode[2], mode[2])


def cell_centres(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * SIDE / count
