"""The ensemble Kalman-Bucy filter."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.errors import require_count, require_flag, require_positive
from lagtorch.filters.base import Given
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.offsets import OffsetStep
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.estimates import Ensemble, Estimate, SampleMoments
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import kalman_gain
from lagtorch.filters.observations import Observation
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import add_steps
from lagtorch.kernels.ensemble import EnsembleArrays, Links, ensemble_steps, make_ensemble
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES
from lagtorch.kernels.update import make_analysis
from lagtorch.tracers.steps import Schedule, Steps


class Members(NamedTuple):
    """The filter's state.

    Attributes:
        states: `[B, n, members]`. The members come last, so that compiled loops run along them.
        time_left: For how long inflation goes on without another observation, `[B]`. None if there is no inflation.
        offsets: Each tracer's place at its last fix, less that fix, `[B, 2L, members]`. None if no error is shared.
        offset_variance: That of the true offsets about a member's, `[B, L]`, or None in the same way.
    """

    states: Tensor
    time_left: Tensor | None = None
    offsets: Tensor | None = None
    offset_variance: Tensor | None = None


class EnKBF(EquationFilter[Members]):
    r"""The deterministic ensemble Kalman-Bucy filter (Bergemann and Reich, 2012), on the flow's true equations.

    With the members' mean $\bar U$ and covariance P, each member is updated by

    $$U_i \leftarrow U_i + K (\Delta X - A (U_i + \bar U) \, dt / 2), \qquad
    K = P A^T (\sigma_x^2 I + dt \, A P A^T)^{-1},$$

    and then takes a step of the flow with its own noise. This gain tends to $P A^T / \sigma_x^2$ as dt shrinks, and
    unlike that one it is stable for any number of tracers.

    Args:
        members: The size of the ensemble.
        inflation: The rate at which the spread is made to grow, per unit time. After an observation it acts for the
            usual time between fixes, or until it has doubled the spread, and then waits for the next observation.
        perturbed: Gives each member the innovation $\Delta X + noise - A U_i \, dt$ instead.
        max_wavenumber: Cuts the flow's equations to the modes up to this.
        shared_error: Whether to allow for the error of a fix, which the displacements before and after it share. Each
            member then also estimates where the tracers are. It changes nothing if the fixes are exact.
    """

    members: int
    basis: Basis
    shared_error = False

    def __init__(
        self,
        members: int = 50,
        inflation: float = 0.0,
        perturbed: bool = False,
        max_wavenumber: int | None = None,
        *,
        shared_error: bool = False,
    ) -> None:
        require_count("members", members, 2)
        require_positive("inflation", inflation, or_zero=True)
        require_flag("perturbed", perturbed)
        require_flag("shared_error", shared_error)
        if max_wavenumber is not None:
            require_count("max_wavenumber", max_wavenumber)
        self.members = members
        self.inflation = float(inflation)
        self.perturbed = perturbed
        self.max_wavenumber = max_wavenumber
        self.shared_error = shared_error

    def check(self, flow: Given) -> None:
        """Refuse to cut equations that cannot be cut."""
        if self.max_wavenumber and isinstance(flow, Flow):
            flow.truncated(self.max_wavenumber)

    def modes(self, basis: Basis) -> Basis:
        """Keep the modes up to `max_wavenumber`."""
        return basis.truncated(self.max_wavenumber) if self.max_wavenumber else basis

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count the members and their temporaries, and the matrices that the offsets enlarge."""
        matrices = 8 * (size + 2 * tracers) ** 2 if self.shared_error else 0
        return 8 * self.members * (size + 2 * tracers) + matrices

    def _has_offsets(self, context: Context) -> bool:
        return self.shared_error and context.tracks.error > 0

    def schedule(self, context: Context) -> Schedule:
        """With offsets, ask which displacements share a fix, and take every velocity halfway along."""
        if not self._has_offsets(context):
            return super().schedule(context)
        schedule = super().schedule(replace(context, tracks=context.tracks.replace(midpoint=True)))
        schedule.gives_links = True
        return schedule

    def init(self, context: Context) -> Members:
        """Draw the members from the flow's prior."""
        self.context = context
        self.flow = context.flow.truncated(self.max_wavenumber) if self.max_wavenumber else context.flow
        self.basis = self.flow.basis
        # The noise is laid out as the kernel's is: a row for each padded component, then for each observation.
        self.used = Layout(self.basis.size).used
        perturbations = round_up(2 * context.tracks.tracers, 4) if self.perturbed else 0
        self.noise_shape = (self.used.stop + perturbations, round_up(self.members, LANES))
        states = context.first_members(self.flow, self.members).mT.contiguous()
        self._reach = min(context.tracks.dt, math.log(2) / self.inflation) if self.inflation else 0.0
        self._fix_variance = context.tracks.error**2
        time_left = context.zeros() if self.inflation else None
        if not self._has_offsets(context):
            return Members(states, time_left)
        tracers = context.tracks.tracers
        return Members(states, time_left, context.zeros(2 * tracers, self.members), context.zeros(tracers))

    def step(self, state: Members, observation: Observation) -> Members:
        """Update the members, and step each with the flow."""
        assert observation.noise is not None
        noise = observation.noise[..., : self.members]
        states, time_left, offsets, variance = state
        if offsets is None or variance is None:
            states, time_left = self._update(states, time_left, observation, *observation.whitened())
        else:
            joint = OffsetStep(states, offsets, variance, observation, self.basis, self._fix_variance)
            analysed, time_left = self._update(joint.members, time_left, observation, joint.matrix, joint.values)
            states, offsets = joint.split(analysed)
            variance = joint.variance
        states = self.flow.step(states.mT, observation.dt, noise[:, self.used].mT).mT.contiguous()
        return Members(states, time_left, offsets, variance)

    def _update(
        self, members: Tensor, time_left: Tensor | None, observation: Observation, matrix: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Inflate the members, and update them on `values = matrix @ member + unit noise`. Also gives `time_left`."""
        assert observation.noise is not None
        noise = observation.noise[..., : self.members]
        mean = members.mean(-1, keepdim=True)
        if self.inflation:
            time_left = torch.zeros_like(mean[:, 0, 0]) if time_left is None else time_left
            time_left = time_left.masked_fill(observation.mask.any(-1), max(self._reach, observation.dt))
            inflated = time_left.clamp(max=observation.dt)
            time_left = time_left - inflated
            members = torch.lerp(mean, members, torch.exp(self.inflation * inflated)[:, None, None])
        anomalies = members - mean
        gain = kalman_gain(anomalies @ anomalies.mT / (self.members - 1), matrix)
        if self.perturbed:
            perturbed = values[..., None] + noise[:, self.used.stop : self.used.stop + matrix.shape[1]]
            innovations = torch.baddbmm(perturbed, matrix, members, alpha=-1)
        else:
            innovations = torch.baddbmm(values[..., None], matrix, members + mean, alpha=-0.5)
        return torch.baddbmm(members, gain, innovations), time_left

    def estimate(self, state: Members) -> Estimate:
        """Compute the members' mean and covariance."""
        return SampleMoments.of(Ensemble(state.states.mT))

    @cached_property
    def _arrays(self) -> tuple[KernelArrays, EnsembleArrays]:
        arrays = KernelArrays(self.context, self.basis)
        if self._has_offsets(self.context):
            tracers = self.context.tracks.tracers
            arrays.analysis = make_analysis(tracers, Layout(arrays.layout.width + 2 * tracers), arrays.dtype)
        return arrays, make_ensemble(self.members, self.used.stop, arrays.analysis.operator, self.perturbed)

    def advance_fused(self, state: Members, steps: Steps, context: Context) -> Members:
        """Take the steps in a kernel."""
        arrays, ensemble = self._arrays
        # A forecast shares these arrays, and whatever it has left in the padding must not reach the run.
        ensemble.members[:] = 0
        members = ensemble.members[self.used, : self.members]
        members[:] = state.states.numpy()[0]
        chunk = as_chunk(steps)
        offsets = ensemble.members[arrays.layout.width : arrays.analysis.size, : self.members]
        links = None
        if state.offsets is not None and state.offset_variance is not None:
            assert steps.spans is not None and steps.continues is not None
            offsets[:] = state.offsets.numpy()[0]
            links = Links(
                steps.spans[0], steps.continues[0], state.offset_variance.numpy()[0].copy(), self._fix_variance
            )
            chunk = chunk._replace(places=chunk.places.copy(), weights=chunk.weights.copy())
        inputs = arrays.observer, arrays.analysis, chunk, links
        dynamics = arrays.dynamics(self.flow, steps.lengths)
        time_left = 0.0 if state.time_left is None else float(state.time_left)
        time_left = ensemble_steps(ensemble, dynamics, *inputs, arrays.key, self.inflation, self._reach, time_left)
        add_steps(self.members * len(steps.lengths))
        states = torch.from_numpy(members[None].copy())
        state = Members(states, states.new_tensor([time_left]) if self.inflation else None)
        if links is None:
            return state
        variance = torch.from_numpy(links.variance[None])
        return state._replace(offsets=torch.from_numpy(offsets[None].copy()), offset_variance=variance)
