"""The extended Kalman-Bucy filter."""

from functools import cached_property

import torch

from lagtorch.filters.context import Context
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.observations import Observation
from lagtorch.kernels.extended import extended_steps
from lagtorch.kernels.simd import LANES
from lagtorch.tracers.steps import Steps


class ExtendedFilter(EquationFilter[Estimate]):
    """The discrete Kalman update, then `P <- F P F' + Q` with F the derivative of the flow's step.

    That form keeps the covariance positive, where Euler steps of the Riccati equation lose it and blow up. On a linear
    flow this is the exact filter.
    """

    def init(self, context: Context) -> Estimate:
        self.context = context
        self.flow = context.flow
        self.exact = ExactFilter() if self.flow.has_kernel and self.flow.linear_model is not None else None
        if self.exact:
            return self.exact.init(context)
        quiet = context.zeros(self.flow.basis.size)
        mean = self.flow.init(quiet)
        root = torch.func.jacrev(self.flow.init)(quiet[0])
        return Estimate(mean, context.batched(root @ root.T, 2))

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        if self.exact:
            return self.exact.step(state, observation)
        assert state.covariance is not None
        rows, values = observation.whitened()
        update = kalman_update(state.covariance, rows, values - matvec(rows, state.mean))
        mean, tangent, noise = self.flow.linearise(state.mean + update.shift, observation.dt)
        return Estimate(mean, tangent @ update.covariance @ tangent.mT + noise)

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.context, self.flow.basis)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        if self.exact:
            return self.exact.advance_fused(state, steps, context)
        assert state.covariance is not None
        bridge, width = self.bridge, self.bridge.layout.width
        mean, covariance = bridge.vector(state.mean), bridge.square(state.covariance)
        _, size, tables = bridge.dynamics(self.flow, steps.lengths)
        inputs = bridge.observer, bridge.analysis, as_record(steps)
        scratch = bridge.zeros(3, width, width), bridge.zeros(3, width, LANES)
        extended_steps(mean, covariance, tables[0], size, *inputs, steps.first, steps.stop, *scratch)
        return Estimate(bridge.tensor(mean), bridge.tensor(covariance))
