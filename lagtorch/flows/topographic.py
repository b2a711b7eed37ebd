"""The layered topographic model: a zonal flow u that exchanges energy with waves over a ridge."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_number, require_positive
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.options import FlowWithOptions
from lagtorch.kernels.carry.small import SmallFlowKernel
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, ROWS, SIGMA, SWEEP, WAVE

INITIAL_SPREAD = 0.1
_CPU = torch.device("cpu")


class _Terms(NamedTuple):
    """For a state x as a row, the drift is `x L + u (x M)`."""

    matrices: Tensor  # L and M side by side: [..., n, 2n]
    sigma: Tensor  # the strength of each component's noise: [..., n]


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

    _real_options = ("noise_u", "noise_large", "noise_small", "damping", "beta", "topography", "phases")
    _never_negative = ("noise_u", "noise_small", "damping")

    def __post_init__(self) -> None:
        self._validate()
        # A list could be changed in place, with no effect on the table below.
        for name in ("noise_large", "topography", "phases"):
            vars(self)[name] = tuple(getattr(self, name))
        k = np.arange(1, self.modes + 1)
        self.basis = Basis(np.stack([k, 0 * k], 1), np.stack([0 * k, 1j * k], 1), "shear", (0,))
        self.parts = {"u": Part((0,), ()), "large": Part((0,), ((1, 0), (2, 0)))}
        self._table = self._make_table()
        self.table = self._table.numpy()
        self._placed: dict[tuple[torch.dtype, torch.device], _Terms] = {}
        self._options = [option.name for option in fields(TopographicModel)]

    @torch.inference_mode(False)  # tensors made for inference could never take part in a gradient later
    def _make_table(self, device: torch.device = _CPU) -> Tensor:
        """Compute the coefficients of the real equations, laid out as `kernels.topographic` says: `[..., 7, n]`.

        A truth depends on the last bit of each, so the order of the arithmetic must stay.
        """

        def tensor(value: object) -> Tensor:
            return torch.as_tensor(value, dtype=torch.float64, device=device)

        def joined(*parts: Tensor) -> Tensor:
            leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return torch.cat([part.expand(*leading, -1) for part in parts], -1)

        def row(of_u: Tensor, of_real: Tensor, of_imaginary: Tensor) -> Tensor:
            return joined(of_u, torch.stack(torch.broadcast_tensors(of_real, of_imaginary, k)[:2], -1).flatten(-2))

        k = tensor(range(1, self.modes + 1))
        further = k[2:]
        library = torch if isinstance(self.phases, Tensor) else np
        sin, cos = (tensor(function(self.phases))[..., : len(further)] for function in (library.sin, library.cos))
        large = tensor(self.topography)[..., : self.modes] / 2
        h_real = joined(large, sin * (1 / (4 * further**2)))
        h_imaginary = -joined(large, cos * (1 / (4 * further**2)))
        small_noise = tensor(self.noise_small)[..., None] / further**2
        sigma = joined(tensor(self.noise_large)[..., : self.modes], small_noise) / tensor(math.sqrt(2))
        damping = tensor(self.damping)[..., None]
        zero = tensor([0])
        rows = {
            DAMPING: row(damping, damping, damping),
            SIGMA: row(tensor(self.noise_u)[..., None], sigma, sigma),
            WAVE: row(zero, tensor(self.beta)[..., None] / k, zero),
            SWEEP: row(zero, k, zero),
            PUSH: row(zero, -h_imaginary * (1 / k), h_real * (1 / k)),
            DRAG: row(zero, 2 * k * h_imaginary, -2 * k * h_real),
        }
        return torch.stack(torch.broadcast_tensors(*(rows.get(index, zero) for index in range(ROWS))), -2)

    def _with_parameters(self, values: Mapping[str, Tensor]) -> Self:
        changed = copy.copy(self)
        vars(changed).update(values, _placed={})
        changed._table = changed._make_table(next(iter(values.values())).device)
        return changed

    def _carry_kernel(self) -> SmallFlowKernel | None:
        return self.basis._carry_kernels[False] if self.has_kernel else None

    def _coefficients(self, dt: float, dtype: torch.dtype) -> Tensor:
        return self._table.to(dtype)

    def _validate(self) -> None:
        require_count("modes", self.modes)
        require_number("beta", self.beta)
        for name in self._never_negative:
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
            table = self._table
            identity = torch.eye(self.basis.size, dtype=table.dtype, device=table.device)

            def turning(rates: Tensor) -> Tensor:
                """Make the matrix that multiplies each psi_k by i times its rate."""
                upper = rates[..., :-1].diag_embed(1)
                return upper - upper.mT

            coupling = identity[:, :1] * table[..., None, PUSH, :] + table[..., DRAG, :, None] * identity[0]
            linear = turning(table[..., WAVE, :]) - table[..., DAMPING, :].diag_embed() + coupling
            matrices = torch.cat([linear, -turning(table[..., SWEEP, :])], -1)
            self._placed[like.dtype, like.device] = _Terms(matrices.to(like), table[..., SIGMA, :].to(like))
        return self._placed[like.dtype, like.device]

    def drift(self, state: Tensor) -> Tensor:
        """Compute the rate of change of states `[..., n]`, without the noise."""
        matrices = self._terms(state).matrices
        if matrices.ndim > 2:  # each state has parameters of its own
            products = (state[..., None] * matrices).sum(-2)
        elif state.ndim > 1 and state.mT.is_contiguous():
            # An ensemble that lies along the last axis in memory keeps that layout, and is not copied.
            # In a compiled loop, `matrices.mT` would become a second input, and torch refuses two on one memory.
            products = (matrices.t() @ state.mT).mT
        else:
            products = state @ matrices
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
