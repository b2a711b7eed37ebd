"""The extended Kalman-Bucy filter."""

from functools import cached_property

import torch
from torch import Tensor

from lagtorch.filters.base import Context, Estimate, Observation
from lagtorch.filters.climatology import EquationFilter
from lagtorch.filters.fused import Bridge
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.flows.flow import Flow
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.topographic import TopographicModel
from lagtorch.kernels.extended import extended_steps
from lagtorch.kernels.simd import LANES


def linearise(flow: Flow, state: Tensor, dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """A flow's noiseless step from `state` [B, n], its derivative, and the covariance that the noise adds."""
    if type(flow) is TopographicModel:
        return flow.linearise(state, dt)
    quiet = torch.zeros_like(state)
    after = flow.step(state, dt, quiet)
    # Runs are independent, so the derivative of their sum holds each one's own.
    by_state, by_noise = torch.func.jacrev(lambda x, noise: flow.step(x, dt, noise).sum(0), (0, 1))(state, quiet)
    by_noise = by_noise.transpose(0, 1)
    return after, by_state.transpose(0, 1), by_noise @ by_noise.mT


class ExtendedFilter(EquationFilter):
    """The discrete Kalman update, then `P <- F P F' + Q` with F the derivative of the flow's step.

    That form keeps the covariance positive, where Euler steps of the Riccati equation lose it and blow up. On a linear
    flow this is the exact filter.
    """

    def init(self, context: Context) -> Estimate:
        self.context, self.flow = context, context.flow
        self.exact = ExactFilter() if type(self.flow) is LinearModel else None
        if self.exact:
            return self.exact.init(context)
        quiet = context.zeros(self.flow.basis.size)
        mean, root = self.flow.init(quiet), torch.func.jacrev(self.flow.init)(quiet[0])
        return Estimate(mean, context.batched(root @ root.T, 2))

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        if self.exact:
            return self.exact.step(state, observation)
        assert state.covariance is not None
        rows, values = observation.whitened()
        update = kalman_update(state.covariance, rows, values - matvec(rows, state.mean))
        mean, tangent, noise = linearise(self.flow, state.mean + update.shift, observation.dt)
        return Estimate(mean, tangent @ update.covariance @ tangent.mT + noise)

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.context, self.flow.basis)

    def advance(self, state: Estimate, start: int, stop: int) -> Estimate:
        if self.exact:
            return self.exact.advance(state, start, stop)
        assert state.covariance is not None
        bridge, width = self.bridge, self.bridge.layout.width
        mean, covariance = bridge.vector(state.mean), bridge.square(state.covariance)
        _, size, tables = bridge.dynamics(self.flow, start, stop)
        inputs = bridge.observer, bridge.analysis, bridge.record
        scratch = bridge.zeros(3, width, width), bridge.zeros(3, width, LANES)
        extended_steps(mean, covariance, tables[0], size, *inputs, start, stop, *scratch)
        return Estimate(bridge.tensor(mean), bridge.tensor(covariance))
