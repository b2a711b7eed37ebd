"""Estimates as velocities at the times and places of truth.nc: ours are saved in that form, and others' are scored."""

import io
import math

import numpy as np
import torch
from scipy.io import netcdf_file
from torch import Tensor

from lagtorch.experiments.twin import Twin
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.flows.basis import Basis
from lagtorch.flows.presets import half_plane
from lagtorch.results.store import Arrays
from lagtorch.scores.finite import error_factor
from lagtorch.scores.grid import file_grid

FORMAT_VERSION = 1
AXES = ("time", "y", "x")
VELOCITY = ("u", "v")
SPREAD = ("u_std", "v_std")
LOWER = ("u_lower", "v_lower")


def coordinates(twin: Twin) -> Arrays:
    """Give the times and the places at which a twin is scored, by the names of `AXES`."""
    side = file_grid(twin.basis)[1]
    line = np.arange(side) * (math.tau / side)
    return {"time": np.round(twin.problem.snapshots * twin.problem.dt, 12), "y": line, "x": line}


def fields_of(estimate: Estimate | Ensemble, basis: Basis, truth_basis: Basis, members: float) -> Arrays:
    """Evaluate one run's estimate on the truth's grid, as fields `[y, x]` by name.

    The spread of a finite number of `members` is widened to the error that it claims for their mean.
    """
    grid = file_grid(truth_basis)
    pairs = {VELOCITY: basis.grid_velocity(estimate.mean, grid)}
    if isinstance(estimate, Ensemble):
        pairs[SPREAD] = basis.grid_velocity(estimate.members, grid).std(0) * error_factor(len(estimate.members))
    elif estimate.spread is not None:
        factor = error_factor(members if members > 1 else math.inf)
        pairs[SPREAD] = basis.grid_variance(estimate.spread[None], grid)[0].sqrt() * factor
    if basis.layer_count == truth_basis.layer_count == 2:
        pairs[LOWER] = basis.grid_velocity(estimate.mean, grid, layer=1)
    return {name: field.numpy() for names, pair in pairs.items() for name, field in zip(names, pair, strict=True)}


def estimate_bytes(twin: Twin, fields: Arrays) -> bytes:
    """Give the NetCDF file of fields `[time, y, x]` for a twin's one seed. SciPy writes it, so it needs no extra."""
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w", version=2) as file:
        file.lagtorch_format = FORMAT_VERSION
        file.truth = twin.fingerprints[0]
        for axis, values in coordinates(twin).items():
            file.createDimension(axis, len(values))
            file.createVariable(axis, "d", (axis,))[:] = values
        for name, values in fields.items():
            file.createVariable(name, "d", AXES)[:] = values
        file.flush()
        return buffer.getvalue()


def paired(fields: Arrays, names: tuple[str, str]) -> Tensor | None:
    """Join two of the fields as `[time, 2, y, x]`, if they are there."""
    return torch.from_numpy(np.stack([fields[name] for name in names], 1)) if names[0] in fields else None


def fourier_modes(layers: Tensor, max_wavenumber: int) -> tuple[Basis, Tensor]:
    """Express velocities on a grid in a basis that has a mode for u and one for v at each wavenumber.

    Args:
        layers: The velocities, `[time, layer, 2, y, x]`.
        max_wavenumber: The largest |kx| and |ky| to keep. Those that the grid cannot resolve are left out too.

    Returns:
        The basis, and the coefficients `[time, n]`.
    """
    count = layers.shape[1]
    k = half_plane(max(min(max_wavenumber, layers.shape[-1] // 2 - 1), 1))
    spectrum = torch.fft.fft2(layers, norm="forward")
    modes = torch.view_as_real(spectrum[..., k[:, 1], k[:, 0]]).flatten(1)
    vectors = np.tile(np.eye(2).repeat(len(k), 0), (count, 1))
    basis = Basis(np.tile(k, (2 * count, 1)), vectors, "mode", (0, 1), np.arange(count).repeat(2 * len(k)))
    return basis, torch.cat([spectrum[:, 0, :, 0, 0].real, modes], 1)
