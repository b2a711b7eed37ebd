"""A flow of your own: a jet that flips between east and west, and carries one wave.

lagtorch --config-dir examples +experiment=flipping_jet
"""

import torch

import lagtorch


class FlippingJet(lagtorch.Flow):
    """The state is (u, Re z, Im z), with any leading axes."""

    basis = lagtorch.Basis(wavenumbers=[(1, 0)], vectors=[(0, 1j)], mean_axes=(0,))
    parts = {"jet": lagtorch.Part(mean_axes=(0,), wavenumbers=())}

    def __init__(self, sigma: float = 0.7) -> None:
        self.sigma = sigma

    def init(self, noise: torch.Tensor) -> torch.Tensor:
        return 0.5 * noise

    def step(self, state: torch.Tensor, dt: float, noise: torch.Tensor) -> torch.Tensor:
        u, a, b = state.unbind(-1)
        drift = torch.stack([u - u**3, 2 * u * b - 0.5 * a, -2 * u * a - 0.5 * b], -1)
        return state + dt * drift + self.sigma * dt**0.5 * noise
