"""The layered topographic model: a zonal flow u that exchanges energy with waves over a ridge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_number, require_positive
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.options import FlowWithOptions
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, ROWS, SIGMA, SWEEP, WAVE

INITIAL_SPREAD = 0.1


class _Terms(NamedTuple):
    """For a state x as a row, the drift is `x L + u (x M)`."""

    matrices: Tensor  # L and M side by side: [n, 2n]
    sigma: Tensor  # the strength of each component's noise: [n]


@dataclass(eq=False)
class TopographicModel(FlowWithOptions):
    """The layered topographic model of Chen and Fu (arXiv:2210.16432).

    The state is (u, psi_1, ..., psi_K) and the velocity is (u, d psi / dx):

        d psi_k = (-d psi_k + i (beta / k - k u) psi_k + i h_k u / k) dt + sigma_k dW_k
        du      = (-d u + 2 sum_k k Im(h_k conj psi_k)) dt + sigma_u dW_u

    Modes 1 and 2 have `h_k = topography[k - 1] (1 - i) / 2` and `sigma_k = noise_large[k - 1]`. The others have
    `h_k = (sin theta_k - i cos theta_k) / (4 k^2)`, with theta from `phases`, and `sigma_k = noise_small / k^2`.

    Attributes:
        noise_u: sigma_u.
        noise_large: sigma_1 and sigma_2.
        noise_small: The noise of the further modes, times k^2.
        modes: K.
        damping: d, per unit time.
        beta: The gradient of the Coriolis parameter.
        topography: The heights of the ridge's first two modes.
        phases: The phases theta_k of its further modes, in radians.
    """

    noise_u: float
    noise_large: Sequence[float]
    noise_small: float
    modes: int = 6
    damping: float = 0.0125
    beta: float = 2.0
    topography: Sequence[float] = (1.0, 0.5)
    phases: Sequence[float] = (4.0, 1.7, 0.3, 5.5)

    def __post_init__(self) -> None:
        self._validate()
        # A list could be changed in place, with no effect on the table below.
        for name in ("noise_large", "topography", "phases"):
            vars(self)[name] = tuple(getattr(self, name))
        k = np.arange(1, self.modes + 1)
        theta = np.array(self.phases[: len(k[2:])], float)
        small = (np.sin(theta) - 1j * np.cos(theta)) / (4 * k[2:] ** 2)
        h = np.concatenate([np.array(self.topography) * (1 - 1j) / 2, small])[: self.modes]
        sigma = np.concatenate([self.noise_large, self.noise_small / k[2:] ** 2])[: self.modes]
        self.basis = Basis(np.stack([k, 0 * k], 1), np.stack([0 * k, 1j * k], 1), "shear", (0,))
        self.parts = {"u": Part((0,), ()), "large": Part((0,), ((1, 0), (2, 0)))}
        # The coefficients of the real equations, laid out as `kernels.topographic` says.
        self.table = np.zeros((ROWS, self.basis.size))
        self.table[DAMPING] = self.damping
        self.table[SIGMA] = [self.noise_u, *np.repeat(sigma / math.sqrt(2), 2)]
        self.table[WAVE, 1::2] = self.beta / k
        self.table[SWEEP, 1::2] = k
        self.table[PUSH, 1:] = (1j * h / k).view(float)
        self.table[DRAG, 1:] = (-2j * k * h).view(float)
        self._placed: dict[tuple[torch.dtype, torch.device], _Terms] = {}
        self._options = [option.name for option in fields(TopographicModel)]

    def _validate(self) -> None:
        require_count("modes", self.modes)
        require_number("beta", self.beta)
        for name in ("noise_u", "noise_small", "damping"):
            require_positive(name, getattr(self, name), or_zero=True)
        for name, count in (("topography", 2), ("noise_large", 2), ("phases", max(self.modes - 2, 0))):
            values = getattr(self, name)
            if np.ndim(values) != 1 or len(values) < count or (name != "phases" and len(values) > count):
                raise LagtorchError(f"{name} must be a list of {count} numbers for modes={self.modes}, not {values!r}.")
            for value in values:
                require_number(name, value)

    def truncated(self, max_wavenumber: int) -> Self:
        """Keep u and the modes up to this wavenumber."""
        return self._with(modes=min(self.modes, max_wavenumber))

    @property
    def has_kernel(self) -> bool:
        """True, but not for a subclass, which may step in its own way."""
        return type(self) is TopographicModel

    def kernel_dynamics(self, lengths: np.ndarray, dtype: np.dtype) -> Dynamics:
        """Give the table of coefficients, which serves any length of step."""
        layout = Layout(self.basis.size)
        return Dynamics(False, layout.used.stop, layout.pad(self.table[None].astype(dtype)))

    def _terms(self, like: Tensor) -> _Terms:
        if (like.dtype, like.device) not in self._placed:
            size = self.basis.size
            real = np.arange(1, size, 2)
            turning = np.zeros((size, size))  # multiplies each psi_k by i
            turning[real, real + 1] = 1
            turning[real + 1, real] = -1
            k = (np.arange(size) + 1) // 2
            linear = self.beta / k.clip(min=1) * turning - self.damping * np.eye(size)
            linear[0] += self.table[PUSH]
            linear[:, 0] += self.table[DRAG]
            matrices = like.new_tensor(np.hstack([linear, -k * turning]))
            self._placed[like.dtype, like.device] = _Terms(matrices, like.new_tensor(self.table[SIGMA]))
        return self._placed[like.dtype, like.device]

    def drift(self, state: Tensor) -> Tensor:
        """Compute the rate of change of states `[..., n]`, without the noise."""
        # An ensemble that lies along the last axis in memory keeps that layout, and is not copied.
        if state.ndim > 1 and state.mT.is_contiguous():
            # In a compiled loop, `matrices.mT` would become a second input, and torch refuses two on one memory.
            products = (self._terms(state).matrices.t() @ state.mT).mT
        else:
            products = state @ self._terms(state).matrices
        linear, swept = products.chunk(2, -1)
        return torch.addcmul(linear, state[..., :1], swept)

    def runge_kutta(self, state: Tensor, dt: float) -> Tensor:
        """Take one classical fourth-order step of the drift."""
        first = self.drift(state)
        second = self.drift(state.add(first, alpha=dt / 2))
        third = self.drift(state.add(second, alpha=dt / 2))
        fourth = self.drift(state.add(third, alpha=dt))
        return state.add((first + fourth).add(second + third, alpha=2), alpha=dt / 6)

    def init(self, noise: Tensor) -> Tensor:
        """Draw a state from N(0, 0.01 I)."""
        return INITIAL_SPREAD * noise

    def step(self, state: Tensor, dt: float, noise: Tensor) -> Tensor:
        """Take a Runge-Kutta step of the drift, and then add the noise."""
        return torch.addcmul(self.runge_kutta(state, dt), self._terms(state).sigma, noise, value=dt**0.5)

    def linearise(self, state: Tensor, dt: float) -> tuple[Tensor, Tensor, Tensor]:
        """Linearise a step in closed form, to second order in dt."""
        if not self.has_kernel:
            return super().linearise(state, dt)
        matrices, sigma = self._terms(state)
        linear, swept = matrices.t().chunk(2)
        identity = torch.eye(state.shape[-1], dtype=state.dtype, device=state.device)
        after = self.runge_kutta(state, dt)
        middle = (state + after)[..., None] / 2
        jacobian = dt * (linear + middle[..., :1, :] * swept + swept @ middle * identity[0])
        return after, identity + jacobian + jacobian @ jacobian / 2, identity * sigma**2 * dt
