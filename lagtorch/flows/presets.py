"""The linear flows: geostrophically balanced modes, and rotating shallow water."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_number, require_positive
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.linear import LinearModel, Spectrum, Value

_LARGEST = 500


def half_plane(max_wavenumber: int) -> np.ndarray:
    """One of each pair k, -k with |kx|, |ky| up to the limit, the largest scales first: [K, 2]."""
    require_count("max_wavenumber", max_wavenumber)
    if max_wavenumber > _LARGEST:
        raise LagtorchError(f"max_wavenumber={max_wavenumber} is too large for memory: the limit is {_LARGEST}.")
    span = range(-max_wavenumber, max_wavenumber + 1)
    chosen = [(kx, ky) for kx in span for ky in span if (kx, ky) > (0, 0)]
    return np.array(sorted(chosen, key=lambda k: (k[0] ** 2 + k[1] ** 2, -k[0], -k[1])))


def balanced_basis(max_wavenumber: int, mean_axes: tuple[int, ...] = ()) -> Basis:
    k = half_plane(max_wavenumber)
    vectors = 1j * np.stack([-k[:, 1], k[:, 0]], 1) / np.sqrt((k**2).sum(1, keepdims=True) + 1)
    return Basis(k, vectors, "balanced", mean_axes)


def _balanced_modes(k: np.ndarray, **options: float | Tensor) -> dict[str, Value]:
    """Compute the damping and sigma of modes with the lengths `k`. An option may be a tensor `[..., 1]`."""
    # Plain options stay in NumPy, since a truth depends on the last bit of these powers.
    size = torch.from_numpy(k) if any(isinstance(value, Tensor) for value in options.values()) else k
    peak = options["peak"]
    rates = options["damping"] + options["viscosity"] * size**2
    shape = (size <= peak) * size + (size > peak) * (peak * (size / peak) ** -options["slope"])
    return {"damping": rates, "sigma": (4 * rates * (options["energy"] * shape)) ** 0.5}


def _shallow_water_modes(k: np.ndarray, **options: float | Tensor) -> dict[str, Value]:
    """Do the same for the balanced modes and then both kinds of gravity wave, with their frequencies."""
    balanced = _balanced_modes(k, **options)
    damping, sigma = (torch.as_tensor(balanced[name]) for name in ("damping", "sigma"))
    wave_sigma = torch.as_tensor(options["gravity_share"], dtype=torch.float64).sqrt() * sigma
    frequency = torch.from_numpy(np.sqrt(np.rint(k**2) + 1)) / torch.as_tensor(options["rossby"], dtype=torch.float64)

    def joined(*kinds: Tensor) -> Tensor:
        return torch.cat(torch.broadcast_tensors(*kinds), -1)

    return {
        "damping": joined(damping, damping, damping),
        "sigma": joined(sigma, wave_sigma, wave_sigma),
        "frequency": joined(0 * frequency, -frequency, frequency),
    }


def _named_flow(basis: Basis, spectrum: Spectrum, parts: dict[str, Part] | None = None) -> LinearModel:
    model = LinearModel(basis, **spectrum.formula(**spectrum.options), parts=parts)
    model._spectrum = spectrum
    return model


def balanced_flow(
    max_wavenumber: int = 3,
    damping: float = 0.3,
    viscosity: float = 0.05,
    energy: float = 1.0,
    peak: float = 2.0,
    slope: float = 3.0,
) -> LinearModel:
    """`d = damping + viscosity |k|^2` and `sigma^2 = 4 d E`; E is `energy |k|` up to `peak`, then falls as a power."""
    require_positive("damping", damping, or_zero=True)
    require_positive("viscosity", viscosity, or_zero=True)
    require_positive("damping + viscosity", damping + viscosity)
    require_positive("energy", energy)
    require_positive("peak", peak)
    require_number("slope", slope)
    basis = balanced_basis(max_wavenumber)
    k = np.linalg.norm(basis.wavenumbers, axis=1)
    options = {"damping": damping, "viscosity": viscosity, "energy": energy, "peak": peak, "slope": float(slope)}
    return _named_flow(basis, Spectrum(partial(_balanced_modes, k), options, ("energy", "peak")))


def shallow_water_flow(
    max_wavenumber: int = 3,
    damping: float = 0.3,
    viscosity: float = 0.05,
    energy: float = 1.0,
    peak: float = 2.0,
    slope: float = 3.0,
    rossby: float = 1.0,
    gravity_share: float = 0.25,
) -> LinearModel:
    """The balanced flow and, at each wavenumber, two gravity waves with `gravity_share` of its E each."""
    require_positive("rossby", rossby)
    require_positive("gravity_share", gravity_share)
    balanced = balanced_flow(max_wavenumber, damping, viscosity, energy, peak, slope)
    k = balanced.basis.wavenumbers
    kx, ky = k.T
    s = np.sqrt(kx**2 + ky**2 + 1)
    norm = np.sqrt(2 * (kx**2 + ky**2)) * s
    waves = [(np.stack([1j * ky + sign * kx * s, -1j * kx + sign * ky * s]) / norm).T for sign in (1, -1)]
    kinds = np.repeat(["balanced", "gravity+", "gravity-"], len(k)).tolist()
    basis = Basis(np.tile(k, (3, 1)), np.concatenate([balanced.basis.vectors, *waves]), kinds)
    assert balanced._spectrum is not None
    spectrum = Spectrum(
        partial(_shallow_water_modes, np.linalg.norm(k, axis=1)),
        balanced._spectrum.options | {"rossby": rossby, "gravity_share": gravity_share},
        (*balanced._spectrum.positive, "rossby", "gravity_share"),
    )
    parts = {"gb": Part(kinds=("balanced",)), "gravity": Part(kinds=("gravity+", "gravity-"))}
    return _named_flow(basis, spectrum, parts)
