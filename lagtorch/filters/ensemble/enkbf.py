"""The ensemble Kalman-Bucy filter."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.errors import require_count, require_flag, require_positive
from lagtorch.filters import estimates
from lagtorch.filters.base import Given
from lagtorch.filters.context import Context
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.observations import Observation
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.kernels.ensemble import Ensemble, ensemble_steps, make_ensemble
from lagtorch.kernels.jit import round_up
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES
from lagtorch.tracers.steps import Steps


class Members(NamedTuple):
    states: Tensor  # [B, n, members]: members last, so that compiled loops run along them


class EnKBF(EquationFilter[Members]):
    """Each member takes `U_i += K (dX - A (U_i + mean) dt / 2)`, and then a step of the flow with its own noise.

    The gain `K = P A' (sigma_x^2 I + dt A P A')^-1` tends to `P A' / sigma_x^2` as dt shrinks, and unlike that one is
    stable for any number of tracers. `perturbed` uses `dX + noise - A U_i dt` instead. The spread grows at the rate
    `inflation`. With `max_wavenumber`, the flow's equations are cut to the modes up to it.
    """

    members: int
    basis: Basis

    def __init__(
        self, members: int = 50, inflation: float = 0.0, perturbed: bool = False, max_wavenumber: int | None = None
    ) -> None:
        require_count("members", members, 2)
        require_positive("inflation", inflation, or_zero=True)
        require_flag("perturbed", perturbed)
        if max_wavenumber is not None:
            require_count("max_wavenumber", max_wavenumber)
        self.members, self.inflation, self.perturbed = members, float(inflation), perturbed
        self.max_wavenumber = max_wavenumber

    def check(self, flow: Given) -> None:
        if self.max_wavenumber and isinstance(flow, Flow):
            flow.truncated(self.max_wavenumber)

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        return 8 * self.members * (size + 2 * tracers)

    def init(self, context: Context) -> Members:
        flow = context.flow
        self.context, self.flow = context, flow.truncated(self.max_wavenumber) if self.max_wavenumber else flow
        self.basis = self.flow.basis
        # The noise is laid out as the kernel's is: a row for each padded component, then for each observation.
        self.used = Layout(self.basis.size).used
        self.perturbed_rows = round_up(2 * context.tracks.tracers, 4) if self.perturbed else 0
        self.noise_shape = (self.used.stop + self.perturbed_rows, round_up(self.members, LANES))
        return Members(self.flow.prior(context.streams, self.members).mT.contiguous())

    def step(self, state: Members, observation: Observation) -> Members:
        assert observation.noise is not None
        noise = observation.noise[..., : self.members]
        rows, values = observation.whitened()
        mean = state.states.mean(-1)
        anomalies = (state.states - mean[..., None]) * math.exp(self.inflation * observation.dt)
        update = kalman_update(anomalies @ anomalies.mT / (self.members - 1), rows, values - matvec(rows, mean))
        pull = update.gain @ rows @ anomalies * (1.0 if self.perturbed else 0.5)
        if self.perturbed:
            pull = pull - update.gain @ noise[:, self.used.stop : self.used.stop + rows.shape[1]]
        members = (mean + update.shift)[..., None] + anomalies - pull
        return Members(self.flow.step(members.mT, observation.dt, noise[:, self.used].mT).mT.contiguous())

    def estimate(self, state: Members) -> Estimate:
        return estimates.Ensemble(state.states.mT).moments()

    @cached_property
    def _fused(self) -> tuple[Bridge, Ensemble]:
        bridge = Bridge(self.context, self.basis)
        return bridge, make_ensemble(
            self.members, self.used.stop, bridge.layout.width, self.perturbed_rows, bridge.dtype
        )

    def advance_fused(self, state: Members, steps: Steps, context: Context) -> Members:
        bridge, ensemble = self._fused
        members = ensemble.members[self.used, : self.members]
        members[:] = state.states.numpy()[0]
        inputs = bridge.observer, bridge.analysis, as_record(steps)
        ensemble_steps(
            ensemble,
            bridge.dynamics(self.flow, steps.lengths),
            *inputs,
            steps.first,
            steps.stop,
            bridge.key,
            self.inflation,
        )
        return Members(torch.from_numpy(members[None].copy()))
