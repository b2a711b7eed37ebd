"""Energy against wavenumber."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lagtorch.figures.marks import log_axis
from lagtorch.figures.modes import Modes


def spectrum(modes: Modes, energy: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes |k| of the `kept` modes, and the mean energy of the modes of each size."""
    sizes, group = np.unique(modes.magnitudes[kept].round(9), return_inverse=True)
    return sizes, np.bincount(group, energy[kept]) / np.bincount(group)


def model_energy(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """A linear flow's energy as its parameters give it; that of the record for other flows."""
    if "sigma" not in arrays or not (arrays["damping"] > 0).all():
        return arrays["energy"]
    return (np.abs(Modes.of(arrays).vectors) ** 2).sum(axis=1) * arrays["sigma"] ** 2 / (2 * arrays["damping"])


def draw_spectra(axes: Axes, spectra: list[tuple[tuple[np.ndarray, np.ndarray], dict[str, Any]]]) -> None:
    """Each entry is a spectrum and the style of its line."""
    for (sizes, energies), style in spectra:
        axes.plot(sizes, energies, **style)
    values = np.concatenate([energies for (_, energies), _ in spectra])
    values = values[np.isfinite(values) & (values > 0)]
    if values.size:
        log_axis(axes, "y", max(values.min(), 1e-10 * values.max()) / 1.5, values.max() * 1.5)
    axes.set(xlabel="Wavenumber |k|", ylabel="Energy per mode")
    axes.locator_params(axis="x", integer=True)
    axes.grid(axis="y")
