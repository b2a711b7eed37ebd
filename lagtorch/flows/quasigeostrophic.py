"""Two-layer quasi-geostrophic turbulence over topography."""

import functools
import warnings
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.flows.base import Protocol
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import counting
from lagtorch.flows.options import FlowWithOptions, plain_number
from lagtorch.flows.presets import half_plane
from lagtorch.flows.two_layer import Parameter, Physics, TwoLayers
from lagtorch.kernels.carry.turbulence import TurbulenceKernel
from lagtorch.kernels.noise import normal
from lagtorch.parallel import Progress, silent
from lagtorch.streams import Streams

MEMBER_SPACING = 0.25  # between the states of a climate run that an ensemble starts from
CLIMATE_DURATION = 60.0
CLIMATE_SPACING = 0.04

_PROTOCOL = Protocol(
    dt=0.005,
    duration=12,
    tracer_noise=0.1,
    fix_interval=0.04,
    fix_error=0.01,
    score_interval=0.2,
    frame_interval=0.2,
    window=4.0,
    window_interval=0.04,
    tracer_scheme="heun",
)


@dataclass(eq=False)
class QuasiGeostrophicModel(FlowWithOptions):
    """Two layers of fluid that slide past each other, become unstable and break into eddies.

    Each layer has a streamfunction psi, with `u = -dpsi/dy` and `v = dpsi/dx`, and a potential vorticity q. With
    `J(psi, q) = u dq/dx + v dq/dy`, the equations are those of Wang, Chen and Qi (arXiv:2412.11042):

        q1 = laplacian psi1 + (kd^2 / 2) (psi2 - psi1)
        q2 = laplacian psi2 + (kd^2 / 2) (psi1 - psi2) + H (cos x + 2 cos 2y)

        dq1/dt + J(psi1, q1) + U dq1/dx + (beta + kd^2 U) dpsi1/dx = -nu (-laplacian)^s q1
        dq2/dt + J(psi2, q2) - U dq2/dx + (beta - kd^2 U) dpsi2/dx = -nu (-laplacian)^s q2 - r laplacian psi2

    There is no noise. The tracers follow the upper layer's (u, v), without U. A state lists the real and imaginary
    parts of `|k| psi_k` for the upper layer, and then for the lower. `step` is differentiable in the state, and in any
    of kd, U, beta, r, nu and H that is given as a tensor.

    Args:
        max_wavenumber: K, the largest |kx| and |ky|. There are `8 K (K + 1)` unknowns.
        deformation_wavenumber: kd, which sets how strongly the layers are coupled.
        shear: U. The upper layer moves east at this speed, and the lower layer west.
        beta: The northward gradient of the Coriolis parameter.
        drag: r, the friction on the lower layer.
        viscosity: nu, which removes the smallest scales.
        viscosity_order: s, the power of the Laplacian in the viscosity.
        topography: H, the height of the bottom.
        initial_spread: The standard deviation of the white field of q that disturbs the fluid at rest.
        spin_up: How long the flow runs from that field before it is used.
        tracer_direction: 1, or -1 to move the tracers against the flow. `basis` gives the velocity that they feel.
        coarse_wavenumber: Filters get a model with this K. Like the next two, it is the truth's if it is None.
        coarse_viscosity: The nu of the filters' model.
        coarse_dt: The step of the filters' model.
    """

    max_wavenumber: int = 21
    deformation_wavenumber: Parameter = 10.0
    shear: Parameter = 1.0
    beta: Parameter = 22.0
    drag: Parameter = 9.0
    viscosity: Parameter = 1e-9
    viscosity_order: int = 4
    topography: Parameter = 40.0
    initial_spread: float = 10.0
    spin_up: float = 10.0
    tracer_direction: int = 1
    coarse_wavenumber: int | None = None
    coarse_viscosity: Parameter | None = None
    coarse_dt: float | None = None

    is_deterministic = True
    protocol = _PROTOCOL
    _real_options = ("deformation_wavenumber", "shear", "beta", "drag", "viscosity", "topography")
    _never_negative = ("deformation_wavenumber", "drag", "viscosity")

    def __post_init__(self) -> None:
        self._validate()
        self.protocol = self.protocol._replace(spin_up=self.spin_up)
        k = half_plane(self.max_wavenumber)
        across = np.stack([-k[:, 1], k[:, 0]], 1) / np.linalg.norm(k, axis=1, keepdims=True)
        layers = np.arange(2).repeat(len(k))
        kinds = np.array(["upper", "lower"])[layers].tolist()
        self.basis = Basis(np.tile(k, (2, 1)), np.tile(1j * self.tracer_direction * across, (2, 1)), kinds, (), layers)
        self._placed: dict[tuple[torch.dtype, torch.device], TwoLayers] = {}
        self._options = [option.name for option in fields(QuasiGeostrophicModel)]

    def _validate(self) -> None:
        require_count("max_wavenumber", self.max_wavenumber, 2)
        require_count("viscosity_order", self.viscosity_order)
        for name in self._real_options:
            self._check_parameter(name, plain_number(vars(self)[name]))
        require_positive("spin_up", self.spin_up, or_zero=True)
        require_positive("initial_spread", self.initial_spread)
        if isinstance(self.tracer_direction, bool) or self.tracer_direction not in (1, -1):
            raise LagtorchError(f"tracer_direction must be 1 or -1, not {self.tracer_direction!r}.")
        if self.coarse_wavenumber is not None:
            require_count("coarse_wavenumber", self.coarse_wavenumber, 2)
        if self.coarse_viscosity is not None:
            require_positive("coarse_viscosity", plain_number(self.coarse_viscosity), or_zero=True)
        if self.coarse_dt is not None:
            require_positive("coarse_dt", self.coarse_dt)

    @property
    def _physics(self) -> Physics:
        return Physics._make(vars(self)[name] for name in Physics._fields)

    @property
    def _has_tensors(self) -> bool:
        """An optimiser changes a tensor in place, so nothing that is made from one may be kept."""
        return any(isinstance(value, Tensor) for value in self._physics)

    def _equations(self, like: Tensor) -> TwoLayers:
        if self._has_tensors:
            return TwoLayers(self._physics, like.dtype, like.device)
        if (like.dtype, like.device) not in self._placed:  # torch.compile can read this dict, but no lru_cache
            self._placed[like.dtype, like.device] = _layers(self._physics, like.dtype, like.device)
        return self._placed[like.dtype, like.device]

    def init(self, noise: Tensor) -> Tensor:
        """Disturb a fluid at rest, by adding one white field to the q of both layers. It still needs its spin-up."""
        equations = self._equations(noise)
        # Without the topography in q, the first currents would be too fast for the step.
        q = equations.heights + self.initial_spread * equations.white_field(noise)
        return equations.state_of(equations.invert(q))

    def step(self, state: Tensor, dt: float, noise: Tensor | None = None) -> Tensor:
        """Take one fourth-order step of the states `[..., n]`. The flow has no use for `noise`."""
        equations = self._equations(state)
        q = equations.potential_vorticity(equations.psi_of(state))
        return equations.state_of(equations.invert(equations.step(q, dt)))

    def from_streamfunction(self, psi: Tensor) -> Tensor:
        """Turn a streamfunction on a grid into a state. Its mean, and waves that the flow lacks, are dropped.

        Args:
            psi: `[..., layer, y, x]`, at the points `2 pi j / side`. The grid may have any size.

        Returns:
            The state, `[..., n]`.
        """
        psi = torch.as_tensor(psi)
        if psi.ndim < 3 or psi.shape[-3] != 2 or not psi.is_floating_point():
            raise LagtorchError(f"psi must be real numbers of shape [..., 2, y, x], not {psi.dtype} {list(psi.shape)}.")
        equations = self._equations(psi)
        rows, columns = psi.shape[-2:]
        kx, ky = equations.wavenumbers.T
        is_resolved = torch.tensor((2 * kx < columns) & (2 * abs(ky) < rows), device=psi.device)
        return equations.state_of(torch.fft.fft2(psi, norm="forward")[..., ky % rows, kx % columns] * is_resolved)

    def streamfunction(self, state: Tensor, size: int) -> Tensor:
        """Evaluate the streamfunction of both layers on a grid.

        Args:
            state: `[..., n]`.
            size: The number of points a side. They lie at `2 pi j / size`.

        Returns:
            psi as `[..., layer, y, x]`.
        """
        require_count("size", size)
        return self.tracer_direction * self.basis.streamfunction(torch.as_tensor(state), (size, size))

    def truncated(self, max_wavenumber: int) -> Self:
        """Cut the equations to the modes up to this wavenumber."""
        return self._with(max_wavenumber=min(self.max_wavenumber, max_wavenumber))

    def for_filters(self) -> Self:
        """Give the model that the `coarse_` options describe."""
        if self.coarse_wavenumber is None and self.coarse_viscosity is None and self.coarse_dt is None:
            return self
        model = self._with(
            max_wavenumber=self.coarse_wavenumber or self.max_wavenumber,
            viscosity=self.viscosity if self.coarse_viscosity is None else self.coarse_viscosity,
            coarse_wavenumber=None,
            coarse_viscosity=None,
            coarse_dt=None,
        )
        model.protocol = model.protocol._replace(dt=self.coarse_dt or self.protocol.dt)
        return model

    def prior(self, streams: Streams, members: int) -> Tensor:
        """Take each seed's members from a climate run of its own, `[B, members, n]`."""
        dt = self.protocol.dt
        assert dt is not None
        if self.requires_grad and torch.is_grad_enabled():
            warnings.warn("The first members come from a climate run, which gradients take as fixed.", stacklevel=2)
        runs = [self._free_run(key, dt, members, MEMBER_SPACING)[0] for key in streams.keys("members")]
        return torch.from_numpy(np.stack(runs)).to(streams.device, streams.dtype)

    def climate(self, key: np.uint64, dt: float, progress: Progress = silent) -> tuple[np.ndarray, float]:
        """Make a free run that is long enough for the statistics of each mode."""
        return self._free_run(key, dt, round(CLIMATE_DURATION / CLIMATE_SPACING), CLIMATE_SPACING, progress)

    @torch.no_grad()
    @counting(None)
    def _free_run(
        self, key: np.uint64, dt: float, count: int, spacing: float, progress: Progress = silent
    ) -> tuple[np.ndarray, float]:
        """Give `count` states after the spin-up, about `spacing` apart, and the true time between them.

        The run is chaotic, so it takes the kernel on every back end.
        """
        stride = max(round(spacing / dt), 1)
        state = self.init(torch.from_numpy(normal(key, 0, 1, self.basis.size)).double())
        no_tracers = state.new_zeros(1, 0, 2)
        states = np.empty((count, self.basis.size))
        first = -round(self.spin_up / (stride * dt))
        for index in range(first, count):
            state, _ = self.carry_fused(state, no_tracers, dt, stride)
            states[max(index, 0)] = state[0]
            progress((index - first) / (count - first))
        if not np.isfinite(states[-1]).all():
            raise LagtorchError(f"A free run of the filters' model blew up. Use a smaller step than {dt:g}.")
        return states, stride * dt

    @property
    def requires_grad(self) -> bool:
        """Whether gradients are to reach any of the parameters."""
        return any(isinstance(value, Tensor) and value.requires_grad for value in self._physics)

    def _carry_kernel(self) -> TurbulenceKernel | None:
        if type(self).step is not QuasiGeostrophicModel.step:
            return None
        return _kernel(self.max_wavenumber, self.tracer_direction)

    def _coefficients(self, dt: float, dtype: torch.dtype) -> Tensor:
        if self._has_tensors:
            return TwoLayers(self._physics, dtype, torch.device("cpu")).table(dt)
        return _table(self._physics, dtype, dt)


@functools.lru_cache(8)
@torch.inference_mode(False)  # tensors made for inference could never take part in a gradient later
def _layers(physics: Physics, dtype: torch.dtype, device: torch.device) -> TwoLayers:
    return TwoLayers(physics, dtype, device)


@functools.lru_cache(8)
@torch.inference_mode(False)
def _table(physics: Physics, dtype: torch.dtype, dt: float) -> Tensor:
    return _layers(physics, dtype, torch.device("cpu")).table(dt)


@functools.lru_cache(8)
def _kernel(max_wavenumber: int, direction: int) -> TurbulenceKernel:
    return TurbulenceKernel(half_plane(max_wavenumber), direction)
