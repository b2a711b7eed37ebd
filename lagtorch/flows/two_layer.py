"""The equations of two quasi-geostrophic layers, solved by a pseudo-spectral method.

`flows.quasigeostrophic` states them. A field is held as its complex amplitudes at M wavenumbers, one of each conjugate
pair. Derivatives are taken on the amplitudes, and products on a grid with more than 3K points a side, where the
waves that alias fall outside the kept ones (Orszag, 1971).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.flows.presets import half_plane
from lagtorch.kernels.fft import fast_length

Parameter = float | Tensor

_wavenumbers = functools.cache(half_plane)


class Physics(NamedTuple):
    """The options of `QuasiGeostrophicModel` that enter the equations. A tensor may have a value for each state."""

    max_wavenumber: int
    deformation_wavenumber: Parameter
    shear: Parameter
    beta: Parameter
    drag: Parameter
    viscosity: Parameter
    viscosity_order: int
    topography: Parameter


class TwoLayers:
    """The equations' coefficients in one precision and on one device. Amplitudes are `[..., layer, M]`.

    A state holds the real and imaginary parts of `|k| psi_k`, so its squares add up to the kinetic energy.

    Attributes:
        side: The number of points a side of the grid for products.
    """

    def __init__(self, physics: Physics, dtype: torch.dtype, device: torch.device) -> None:
        def placed(value: Parameter | np.ndarray) -> Tensor:
            return torch.as_tensor(value, dtype=dtype).to(device)

        def for_each_state(value: Parameter) -> Tensor:
            return placed(value)[..., None, None]

        self.wavenumbers = _wavenumbers(physics.max_wavenumber)
        self.columns = physics.max_wavenumber + 1
        self.side = fast_length(3 * physics.max_wavenumber + 1)
        kx, ky = self.wavenumbers.T
        self.slots = torch.tensor(ky % self.side * self.columns + kx, device=device)
        self.kx = placed(kx)
        self.ky = placed(ky)
        self.squares = placed(kx**2 + ky**2)
        self.lengths = self.squares.sqrt()
        # irfft adds the conjugate of every column but the first, of which it takes the real part.
        self.doubling = placed(1 + (kx == 0))

        self.coupling = for_each_state(physics.deformation_wavenumber) ** 2 / 2
        determinant = self.squares * (self.squares + 2 * self.coupling)
        self.own = -(self.squares + self.coupling) / determinant
        self.other = -self.coupling / determinant
        self.viscous_rate = for_each_state(physics.viscosity) * self.squares**physics.viscosity_order

        # These have a row for each layer.
        sign = placed(np.array([[1], [-1]]))
        is_lower = placed(np.array([[0], [1]]))
        hills = placed(((kx == 1) & (ky == 0)) / 2 + ((kx == 0) & (ky == 2)))  # cos x + 2 cos 2y
        self.heights = is_lower * for_each_state(physics.topography) * hills
        self.speed = sign * for_each_state(physics.shear)
        self.gradient = for_each_state(physics.beta) + 2 * self.coupling * self.speed
        self.drag = is_lower * for_each_state(physics.drag)

    def psi_of(self, state: Tensor) -> Tensor:
        """Read the amplitudes of psi from a state `[..., n]`."""
        parts = state.unflatten(-1, (2, -1, 2))
        return torch.complex(parts[..., 0], parts[..., 1]) / self.lengths

    def state_of(self, psi: Tensor) -> Tensor:
        """Undo `psi_of`."""
        return torch.view_as_real(psi * self.lengths).flatten(-3)

    def potential_vorticity(self, psi: Tensor) -> Tensor:
        """Compute `q = laplacian psi + (kd^2 / 2) (the other layer's psi - psi) + h`."""
        return self.coupling * (psi.flip(-2) - psi) - self.squares * psi + self.heights

    def invert(self, q: Tensor) -> Tensor:
        """Undo `potential_vorticity`."""
        relative = q - self.heights
        return self.own * relative + self.other * relative.flip(-2)

    def slope(self, q: Tensor) -> Tensor:
        """Compute dq/dt without the viscosity. The velocity has no divergence, so J(psi, q) is that of (u q, v q)."""
        psi = self.invert(q)
        values = self._to_grid(torch.stack([-1j * self.ky * psi, 1j * self.kx * psi, q]))
        flux_x, flux_y = self._from_grid(values[:2] * values[2])
        divergence = 1j * (self.kx * (flux_x + self.speed * q + self.gradient * psi) + self.ky * flux_y)
        return self.drag * self.squares * psi - divergence

    def step(self, q: Tensor, dt: float) -> Tensor:
        """Take one classical Runge-Kutta step. An integrating factor solves the stiff viscosity exactly."""
        decay = torch.exp(-dt / 2 * self.viscous_rate)
        first = self.slope(q)
        second = self.slope(decay * (q + dt / 2 * first))
        third = self.slope(decay * q + dt / 2 * second)
        fourth = self.slope(decay * (decay * q + dt * third))
        return decay * (decay * (q + dt / 6 * first) + dt / 3 * (second + third)) + dt / 6 * fourth

    def _to_grid(self, amplitudes: Tensor) -> Tensor:
        """Only the columns that hold modes are transformed along y."""
        spectrum = amplitudes.new_zeros(*amplitudes.shape[:-1], self.side * self.columns)
        spectrum = spectrum.index_copy(-1, self.slots, amplitudes * self.doubling)
        columns = torch.fft.ifft(spectrum.unflatten(-1, (self.side, -1)), dim=-2, norm="forward")
        return torch.fft.irfft(columns, self.side, norm="forward")

    def _from_grid(self, values: Tensor) -> Tensor:
        columns = torch.fft.rfft(values, norm="forward")[..., : self.columns]
        return torch.fft.fft(columns, dim=-2, norm="forward").flatten(-2).index_select(-1, self.slots)

    def white_field(self, noise: Tensor) -> Tensor:
        """Turn standard normals `[..., n]` into the amplitudes of one field of unit white noise on the grid."""
        return (self.psi_of(noise) * self.lengths)[..., :1, :] / (math.sqrt(2) * self.side)

    def table(self, dt: float) -> Tensor:
        """Lay out the coefficients for steps of `dt`, as `kernels.carry.turbulence_step` says: `[..., 14, M]`."""
        decay = torch.exp(-dt / 2 * self.viscous_rate)
        shared = [self.kx[None], self.ky[None], self.own, self.other, decay, self.heights[..., 1:, :]]
        rows = [*shared, self.lengths[None], self.coupling, self.speed, self.gradient, self.drag]
        leading = torch.broadcast_shapes(*(row.shape[:-2] for row in rows))
        return torch.cat([row.expand(*leading, -1, len(self.kx)) for row in rows], -2)
