"""The states of a two-layer flow as images, which a convolution can read and write."""

import math

import torch
from torch import Tensor

from lagtorch.flows.basis import Basis

FIELDS = 3  # of each layer: u, v and the vorticity
USUAL_WAVENUMBER = 8.0  # of the eddies; it makes a vorticity about as large as a velocity


class Grid:
    """Turns the complex amplitudes `[B, layers, M]` of M modes into images `[B, 3 layers, y, x]`, and back.

    Args:
        basis: Both of its layers have the same modes.
        like: A real tensor with the device and the precision to work in.

    Attributes:
        wavenumbers: Each mode's (kx, ky), `[M, 2]`.
        lengths: Each mode's |k|, `[M]`.
    """

    def __init__(self, basis: Basis, like: Tensor) -> None:
        integers = torch.tensor(basis.wavenumbers[basis.layers == 0], device=like.device)
        self.wavenumbers = integers.to(like.dtype)
        self.lengths = self.wavenumbers.norm(dim=1)
        self._side = 8 * math.ceil((basis.max_wavenumber + 1) / 4)
        self._columns = self._side // 2 + 1
        self._slots = integers[:, 1] % self._side * self._columns + integers[:, 0]
        # irfft adds the conjugate of every column but the first, of which it takes the real part.
        self._doubling = 1 + (integers[:, 0] == 0)
        kx, ky = self.wavenumbers.T / self.lengths
        self._factors = torch.stack([-1j * ky, 1j * kx, -self.lengths / USUAL_WAVENUMBER + 0j])

    def images(self, amplitudes: Tensor) -> Tensor:
        """Give u, v and the vorticity of one layer after another."""
        waves = (amplitudes[:, :, None] * (self._factors * self._doubling)).flatten(1, 2)
        spectrum = waves.new_zeros(*waves.shape[:-1], self._side * self._columns).index_copy(-1, self._slots, waves)
        return torch.fft.irfft2(spectrum.unflatten(-1, (self._side, -1)), (self._side, self._side), norm="forward")

    def amplitudes(self, images: Tensor) -> Tensor:
        """Undo `images`. If the three images of a layer disagree, this is their fit by least squares."""
        waves = torch.fft.rfft2(images, norm="forward").flatten(-2).index_select(-1, self._slots)
        weights = self._factors.conj() / self._factors.abs().square().sum(0)
        return (waves.unflatten(1, (-1, FIELDS)) * weights).sum(2)


def amplitudes_of(states: Tensor) -> Tensor:
    """Read the amplitudes `[B, 2, M]` from states `[B, n]`."""
    return torch.view_as_complex(states.unflatten(-1, (2, -1, 2)).contiguous())


def states_of(amplitudes: Tensor) -> Tensor:
    """Undo `amplitudes_of`."""
    return torch.view_as_real(amplitudes).flatten(-3)
