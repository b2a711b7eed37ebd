"""A Rao-Blackwellised particle filter for the topographic model."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.filters.base import Given
from lagtorch.filters.context import Context
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.observations import Observation
from lagtorch.flows.cost import add_steps
from lagtorch.flows.topographic import INITIAL_SPREAD, TopographicModel
from lagtorch.flows.transition import dense, partners
from lagtorch.kernels.noise import noise_buffer
from lagtorch.kernels.particle import make_cloud, particle_steps
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, SIGMA, WAVE
from lagtorch.tracers.steps import Schedule, Steps

_LONGEST_STRIDE = 4


class Particles(NamedTuple):
    """P particles, each a value of u with a Gaussian distribution for the psi."""

    u: Tensor  # [B, P]
    psi: Tensor  # [B, P, n - 1]
    psi_covariance: Tensor  # [B, P, n - 1, n - 1]
    log_weights: Tensor  # [B, P]


class ParticleFilter(EquationFilter[Particles]):
    """A Rao-Blackwellised particle filter, the reference for the best estimate of the topographic model.

    Given the path of u, the psi are linear and Gaussian. So each particle carries u and a Kalman filter for them
    (Doucet, Godsill and Andrieu, 2000, Statistics and Computing 10). A step weighs the particles by both components of
    the displacements, resamples systematically if fewer than half are effective, draws each change of u from its
    predictive distribution, and conditions psi on that draw too.

    In `model_runs` a particle counts as n states: itself, and the n - 1 columns of its covariance.

    Args:
        particles: How many there are.
        interval: The time between the positions that are used, which is also the filter's step.
    """

    def __init__(self, particles: int = 200, interval: float = 0.005) -> None:
        require_count("particles", particles, 2)
        require_positive("interval", interval)
        self.particles = particles
        self.interval = interval
        self.noise_shape = (particles + 1,)

    def check(self, flow: Given) -> None:
        """Refuse any flow but the topographic model."""
        if type(flow) is not TopographicModel or not flow.noise_u:
            raise LagtorchError("it is built on the topographic model's equations, with noise in u. Use enkbf or ekf.")

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count the particles' covariances and their temporaries."""
        return 8 * self.particles * size * (size + tracers)

    def schedule(self, context: Context) -> Schedule:
        """Thin dense tracks to the `interval`, and cut longer steps down to it."""
        tracks = context.tracks.thinned(self.interval)
        if tracks.sparse or tracks.dt > _LONGEST_STRIDE * self.interval:
            return Schedule(tracks, self.interval)
        return Schedule(tracks)

    def init(self, context: Context) -> Particles:
        """Draw u from the flow's initial distribution."""
        assert isinstance(context.flow, TopographicModel)
        # The climate run steps as the filter does.
        self.context = replace(context, tracks=context.tracks.thinned(self.interval))
        self.flow: TopographicModel = context.flow
        u = INITIAL_SPREAD * context.streams.normal("particles", self.particles)
        psi = context.zeros(self.particles, self.flow.basis.size - 1)
        self.table = u.new_tensor(self.flow.table)
        return Particles(u, psi, torch.diag_embed(psi + INITIAL_SPREAD**2), torch.zeros_like(u))

    def step(self, state: Particles, observation: Observation) -> Particles:
        """Weigh, resample and move the particles."""
        assert observation.noise is not None
        add_steps(state.u.numel() * self.flow.basis.size)
        weighed = _weigh(state, observation)
        return self._move(_resample_if_uneven(weighed, observation.noise[:, -1:]), observation)

    def _move(self, state: Particles, observation: Observation) -> Particles:
        assert observation.noise is not None
        table = self.table
        dt = observation.dt
        # The change of u is an observation of psi, through the drag.
        cross = matvec(state.psi_covariance, table[DRAG, 1:])
        variance = (cross @ table[DRAG, 1:] + table[SIGMA, 0] ** 2 / dt)[..., None]
        surprise = variance.sqrt() * observation.noise[:, :-1, None]
        change = (state.psi @ table[DRAG, 1:] + surprise[..., 0] - table[DAMPING, 0] * state.u) * dt
        psi = state.psi + cross / variance * surprise
        covariance = state.psi_covariance - (cross / variance)[..., :, None] * cross[..., None, :]

        # Half a turn of psi, the push of u, and half a turn.
        u = (state.u + change / 2)[..., None]
        k = torch.arange(1, psi.shape[-1] // 2 + 1, device=u.device)
        angle = (table[WAVE, 1::2] - k * u) * (dt / 2)
        decay = torch.exp(-table[DAMPING, 0] * dt / 2)
        sin = torch.stack([-angle.sin(), angle.sin()], -1).flatten(-2)
        half = decay * dense(angle.cos().repeat_interleave(2, -1), sin, partners(psi.shape[-1], u.device))
        psi = matvec(half, matvec(half, psi) + table[PUSH, 1:] * dt * u)
        whole = half @ half
        covariance = whole @ covariance @ whole.mT + torch.diag(table[SIGMA, 1:] ** 2 * dt)
        return Particles(state.u + change, psi, covariance, state.log_weights)

    def estimate(self, state: Particles) -> Estimate:
        """Compute the mean and covariance of the mixture."""
        weights = state.log_weights.softmax(-1)[..., None]
        states = torch.cat([state.u[..., None], state.psi], -1)
        mean = (weights * states).sum(1)
        anomalies = states - mean[:, None]
        within = torch.nn.functional.pad((weights[..., None] * state.psi_covariance).sum(1), (1, 0, 1, 0))
        return Estimate(mean, within + anomalies.mT @ (weights * anomalies))

    @cached_property
    def arrays(self) -> KernelArrays:
        """What the kernel works in."""
        return KernelArrays(self.context, self.flow.basis)

    def advance_fused(self, state: Particles, steps: Steps, context: Context) -> Particles:
        """Take the steps in a kernel."""
        arrays = self.arrays
        n = state.psi.shape[-1]
        cloud = make_cloud(self.particles, n, arrays.dtype)
        u, psi, covariance = torch.from_numpy(cloud.table.T[None, : self.particles]).split([1, n, n * n], -1)
        log_weights = torch.from_numpy(cloud.log_weights[None, : self.particles])
        in_cloud = Particles(u[..., 0], psi, covariance.unflatten(-1, (n, n)), log_weights)
        for target, source in zip(in_cloud, state, strict=True):
            target.copy_(source)
        model = arrays.dynamics(self.flow, steps.lengths).tables[0]
        inputs = arrays.observer, arrays.analysis, as_chunk(steps)
        particle_steps(cloud, model, *inputs, noise_buffer(self.particles + 1), arrays.key)
        add_steps(self.particles * self.flow.basis.size * len(steps.lengths))
        return in_cloud


def _weigh(state: Particles, observation: Observation) -> Particles:
    matrix, values = (tensor[:, None] for tensor in observation.whitened())
    along = values[..., ::2] - matrix[..., ::2, 0] * state.u[..., None]
    across = matrix[..., 1::2, 1:]
    update = kalman_update(state.psi_covariance, across, values[..., 1::2] - matvec(across, state.psi))
    log_weights = state.log_weights + update.log_density - along.square().sum(-1) / 2
    return Particles(state.u, state.psi + update.increment, update.covariance, log_weights - log_weights.amax(-1, True))


def _resample_if_uneven(state: Particles, draw: Tensor) -> Particles:
    weights = state.log_weights.softmax(-1)
    count = state.u.shape[1]
    uneven = weights.square().sum(-1, keepdim=True) > 2 / count
    own = torch.arange(count, device=draw.device)
    drawn = torch.searchsorted(weights.cumsum(-1), (own + torch.special.ndtr(draw)) / count).clamp(max=count - 1)
    parents = torch.arange(len(draw), device=draw.device)[:, None], drawn.where(uneven, own)
    return Particles(state.u[parents], state.psi[parents], state.psi_covariance[parents], state.log_weights * ~uneven)
