"""The equations of two quasi-geostrophic layers, solved by a pseudo-spectral method.

`flows.quasigeostrophic` states them. A field is held as its complex amplitudes at M wavenumbers, one of each conjugate
pair. Derivatives are taken on the amplitudes, and products on a grid with more than 3K points a side, where the
waves that alias fall outside the kept ones (Orszag, 1971).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.flows.presets import half_plane
from lagtorch.kernels import turbulence
from lagtorch.kernels.fft import fast_length

Parameter = float | Tensor


class Physics(NamedTuple):
    """The options of `QuasiGeostrophicModel` that enter the equations."""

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

        self.wavenumbers = half_plane(physics.max_wavenumber)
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

        self.coupling = placed(physics.deformation_wavenumber) ** 2 / 2
        determinant = self.squares * (self.squares + 2 * self.coupling)
        self.own = -(self.squares + self.coupling) / determinant
        self.other = -self.coupling / determinant
        self.viscous_rate = placed(physics.viscosity) * self.squares**physics.viscosity_order

        # These have a row for each layer.
        sign = placed(np.array([[1], [-1]]))
        is_lower = placed(np.array([[0], [1]]))
        hills = placed(((kx == 1) & (ky == 0)) / 2 + ((kx == 0) & (ky == 2)))  # cos x + 2 cos 2y
        self.heights = is_lower * placed(physics.topography) * hills
        self.speed = sign * placed(physics.shear)
        self.gradient = placed(physics.beta) + 2 * self.coupling * self.speed
        self.drag = is_lower * placed(physics.drag)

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

    def for_kernel(self, dt: float) -> turbulence.Equations:
        """Lay the coefficients out in the order of `turbulence.Equations`, for steps of this length."""
        decay = torch.exp(-dt / 2 * self.viscous_rate)
        rows = [self.kx, self.ky, self.own, self.other, decay, self.heights[1], self.lengths]
        tables = torch.stack(rows).numpy(force=True)
        layers = torch.cat([self.speed, self.gradient, self.drag], 1).numpy(force=True)
        return turbulence.make_equations(self.wavenumbers, tables, layers, self.coupling.item(), dt)
