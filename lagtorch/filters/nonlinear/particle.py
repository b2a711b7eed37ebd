"""A Rao-Blackwellised particle filter for the topographic model."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.filters.base import Given
from lagtorch.filters.context import Context
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.observations import Observation
from lagtorch.flows.topographic import INITIAL_SPREAD, TopographicModel
from lagtorch.flows.transition import dense, partners
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.noise import noise_buffer
from lagtorch.kernels.particle import Cloud, particle_steps
from lagtorch.kernels.simd import LANES
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, SIGMA, WAVE
from lagtorch.tracers.steps import Schedule, Steps

_LONGEST_STRIDE = 4


class Particles(NamedTuple):
    u: Tensor  # [B, P]
    psi: Tensor  # [B, P, n - 1]
    psi_covariance: Tensor  # [B, P, n - 1, n - 1]
    log_weights: Tensor  # [B, P]


class ParticleFilter(EquationFilter[Particles]):
    """Given the path of u, the psi are linear and Gaussian. So each particle carries u and a Kalman filter for them.

    A step weighs the particles by both components of the displacements, resamples systematically if fewer than half
    are effective, draws each change of u from its predictive law, and conditions psi on that draw too.
    """

    def __init__(self, particles: int = 200, interval: float = 0.005) -> None:
        require_count("particles", particles, 2)
        require_positive("interval", interval)
        self.particles, self.interval = particles, interval
        self.noise_shape = (particles + 1,)

    def check(self, flow: Given) -> None:
        if type(flow) is not TopographicModel or not flow.noise_u:
            raise LagtorchError("it is built on the topographic model's equations, with noise in u. Use enkbf or ekf.")

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        return 8 * self.particles * size * (size + tracers)

    def schedule(self, context: Context) -> Schedule:
        tracks = context.tracks.thinned(self.interval)
        if tracks.sparse or tracks.dt > _LONGEST_STRIDE * self.interval:
            return Schedule(tracks, self.interval)
        return Schedule(tracks)

    def init(self, context: Context) -> Particles:
        assert isinstance(context.flow, TopographicModel)
        # The climate run steps as the filter does.
        self.context = replace(context, tracks=context.tracks.thinned(self.interval))
        self.flow: TopographicModel = context.flow
        u = INITIAL_SPREAD * context.streams.normal("particles", self.particles)
        psi = context.zeros(self.particles, self.flow.basis.size - 1)
        self.table = u.new_tensor(self.flow.table)
        return Particles(u, psi, torch.diag_embed(psi + INITIAL_SPREAD**2), torch.zeros_like(u))

    def step(self, state: Particles, observation: Observation) -> Particles:
        assert observation.noise is not None
        weighed = _weigh(state, observation)
        return self._move(_resample_if_uneven(weighed, observation.noise[:, -1:]), observation)

    def _move(self, state: Particles, observation: Observation) -> Particles:
        assert observation.noise is not None
        table, dt = self.table, observation.dt
        cross = matvec(state.psi_covariance, table[DRAG, 1:])
        variance = (cross @ table[DRAG, 1:] + table[SIGMA, 0] ** 2 / dt)[..., None]
        surprise = variance.sqrt() * observation.noise[:, :-1, None]
        change = (state.psi @ table[DRAG, 1:] + surprise[..., 0] - table[DAMPING, 0] * state.u) * dt
        psi = state.psi + cross / variance * surprise
        covariance = state.psi_covariance - (cross / variance)[..., :, None] * cross[..., None, :]

        u = (state.u + change / 2)[..., None]
        k = torch.arange(1, psi.shape[-1] // 2 + 1, device=u.device)
        angle, decay = (table[WAVE, 1::2] - k * u) * (dt / 2), torch.exp(-table[DAMPING, 0] * dt / 2)
        sin = torch.stack([-angle.sin(), angle.sin()], -1).flatten(-2)
        half = decay * dense(angle.cos().repeat_interleave(2, -1), sin, partners(psi.shape[-1], u.device))
        psi, whole = matvec(half, matvec(half, psi) + table[PUSH, 1:] * dt * u), half @ half
        covariance = whole @ covariance @ whole.mT + torch.diag(table[SIGMA, 1:] ** 2 * dt)
        return Particles(state.u + change, psi, covariance, state.log_weights)

    def estimate(self, state: Particles) -> Estimate:
        weights = state.log_weights.softmax(-1)[..., None]
        states = torch.cat([state.u[..., None], state.psi], -1)
        mean = (weights * states).sum(1)
        anomalies = states - mean[:, None]
        within = torch.nn.functional.pad((weights[..., None] * state.psi_covariance).sum(1), (1, 0, 1, 0))
        return Estimate(mean, within + anomalies.mT @ (weights * anomalies))

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.context, self.flow.basis)

    def advance_fused(self, state: Particles, steps: Steps, context: Context) -> Particles:
        bridge, count, n = self.bridge, self.particles, state.psi.shape[-1]
        columns = round_up(count, LANES)
        scratch = bridge.zeros(columns), bridge.zeros(n + 1, LANES), np.zeros(count, np.int64)
        cloud = Cloud(count, n, bridge.zeros(1 + n + n * n, columns), bridge.zeros(columns), *scratch)
        table, log_weights = (
            torch.from_numpy(cloud.table.T[None, :count]),
            torch.from_numpy(cloud.log_weights[None, :count]),
        )
        after = Particles(table[..., 0], table[..., 1 : n + 1], table[..., n + 1 :].unflatten(-1, (n, n)), log_weights)
        for target, source in zip(after, state, strict=True):
            target.copy_(source)
        model, inputs = (
            bridge.dynamics(self.flow, steps.lengths).tables[0],
            (bridge.observer, bridge.analysis, as_record(steps)),
        )
        particle_steps(cloud, model, *inputs, steps.first, steps.stop, noise_buffer(count + 1), bridge.key)
        return after


def _weigh(state: Particles, observation: Observation) -> Particles:
    rows, values = (tensor[:, None] for tensor in observation.whitened())
    along = values[..., ::2] - rows[..., ::2, 0] * state.u[..., None]
    across = rows[..., 1::2, 1:]
    update = kalman_update(state.psi_covariance, across, values[..., 1::2] - matvec(across, state.psi))
    log_weights = state.log_weights + update.log_density - along.square().sum(-1) / 2
    return Particles(state.u, state.psi + update.shift, update.covariance, log_weights - log_weights.amax(-1, True))


def _resample_if_uneven(state: Particles, draw: Tensor) -> Particles:
    weights, count = state.log_weights.softmax(-1), state.u.shape[1]
    uneven = weights.square().sum(-1, keepdim=True) > 2 / count
    own = torch.arange(count, device=draw.device)
    drawn = torch.searchsorted(weights.cumsum(-1), (own + torch.special.ndtr(draw)) / count).clamp(max=count - 1)
    parents = torch.arange(len(draw), device=draw.device)[:, None], drawn.where(uneven, own)
    return Particles(state.u[parents], state.psi[parents], state.psi_covariance[parents], state.log_weights * ~uneven)
