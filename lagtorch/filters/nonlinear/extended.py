"""The extended Kalman-Bucy filter."""

from functools import cached_property

import torch

from lagtorch.filters.context import Context
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.observations import Observation
from lagtorch.flows.cost import add_steps
from lagtorch.kernels.extended import extended_steps
from lagtorch.kernels.simd import LANES
from lagtorch.tracers.steps import Steps


class ExtendedFilter(EquationFilter[Estimate]):
    """The extended Kalman filter, which linearises the flow's true equations about its mean.

    After each Kalman update the covariance becomes `F P F' + Q`, with F the derivative of the flow's step. That form
    keeps it positive, where Euler steps of the Riccati equation do not. On a linear flow this is the exact filter.
    """

    def init(self, context: Context) -> Estimate:
        """Start from the flow's initial distribution, linearised, or from the context's `initial`."""
        self.context = context
        self.flow = context.flow
        self.exact = ExactFilter() if self.flow.has_kernel and self.flow.linear_model is not None else None
        if self.exact:
            return self.exact.init(context)
        quiet = context.zeros(self.flow.basis.size)
        mean = self.flow.init(quiet)
        root = torch.func.jacrev(self.flow.init)(quiet[0])
        return context.first_estimate(Estimate(mean, context.batched(root @ root.T, 2)))

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        """Update, and forecast with the linearised step."""
        if self.exact:
            return self.exact.step(state, observation)
        assert state.covariance is not None
        matrix, values = observation.whitened()
        update = kalman_update(state.covariance, matrix, values - matvec(matrix, state.mean))
        mean, tangent, noise = self.flow.linearise(state.mean + update.increment, observation.dt)
        return Estimate(mean, tangent @ update.covariance @ tangent.mT + noise)

    def advance(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in torch."""
        if self.exact:
            return self.exact.advance(state, steps, context)
        return super().advance(state, steps, context)

    @cached_property
    def arrays(self) -> KernelArrays:
        """What the kernel works in."""
        return KernelArrays(self.context, self.flow.basis)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in a kernel."""
        if self.exact:
            return self.exact.advance_fused(state, steps, context)
        arrays = self.arrays
        mean = arrays.pad(state.mean)
        covariance = arrays.pad(state.covariance)
        _, size, tables = arrays.dynamics(self.flow, steps.lengths)
        inputs = arrays.observer, arrays.analysis, as_chunk(steps)
        scratch = arrays.zeros(3, *covariance.shape), arrays.zeros(3, len(mean), LANES)
        extended_steps(mean, covariance, tables[0], size, *inputs, *scratch)
        add_steps((1 + self.flow.basis.size) * len(steps.lengths))
        return Estimate(arrays.unpad(mean), arrays.unpad(covariance))
