"""The filters with a diagonal covariance (the paper's approximations I and II). A step costs O(n L)."""

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import as_chunk
from lagtorch.filters.kalman import best_multiple, matvec
from lagtorch.filters.linear.base import LinearFilter
from lagtorch.filters.observations import Observation
from lagtorch.kernels.diagonal import diagonal_steps
from lagtorch.kernels.linear import NOISE
from lagtorch.kernels.simd import LANES
from lagtorch.tracers.steps import Steps


class DiagonalFilter(LinearFilter):
    r"""Keeps one variance for each mode in place of the covariance (Chen and Fu's approximation I).

    With L tracers of diffusion $\sigma_x$, a mode with the damping d, the noise $\sigma$ and the velocity vector r has
    a variance c that follows

    $$dc/dt = -2 d c + \sigma^2 - p c^2, \qquad p = L |r|^2 / \sigma_x^2.$$

    One explicit step of the mean on all tracers blows up where they cluster. So the mean is updated on eight tracers
    at a time, and a step that would overshoot their observations is shortened to the one that fits them best.
    """

    constant = False
    full_covariance = False

    def init(self, context: Context) -> Estimate:
        """Start from the equilibrium mean and `first_variance`, or from the context's `initial`."""
        self.bind(context)
        # One tracer's information on each real component, averaged over where it may be.
        self.sensitivity = context.batched(torch.from_numpy(self.basis.energy_weights), 1)
        variance = self.first_variance()
        first = context.first_estimate(Estimate(self.equilibrium.mean, variance=variance))
        assert first.variance is not None
        if self.constant and first.variance is not variance and not first.variance.allclose(variance, rtol=1e-4):
            raise LagtorchError(
                f"{type(self).__name__} holds its variances fixed, so it cannot take those of `initial`. Give the mean "
                "alone."
            )
        return first

    def first_variance(self) -> Tensor:
        """Give the equilibrium variance of each real component, `[B, n]`."""
        return self.context.batched(self.model.equilibrium_table()[..., NOISE, :], 1)

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        """Shrink the variance as `c <- c / (1 + p c dt)`, update the mean, and forecast both."""
        mean = state.mean
        variance = state.variance
        assert variance is not None
        if not self.constant:
            counts = observation.mask.to(mean) if observation.weight is None else observation.weight.square()
            total_precision = counts.sum(-1, keepdim=True) * (observation.dt / observation.tracer_noise**2)
            variance = variance / (1 + total_precision * self.sensitivity * variance)
        whole_operator, all_values = observation.whitened()
        for operator, values in zip(whole_operator.split(2 * LANES, 1), all_values.split(2 * LANES, 1), strict=True):
            innovation = values - matvec(operator, mean)
            increment = variance * matvec(operator.mT, innovation)
            mean = mean + best_multiple(increment, operator, innovation).clamp(max=1) * increment
        transition = self.model.transition(observation.dt, mean)
        return Estimate(transition.mean(mean), variance=variance if self.constant else transition.variance(variance))

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in a kernel."""
        arrays = self.arrays
        mean = arrays.pad(state.mean)
        variance = arrays.pad(state.variance)
        tables = arrays.dynamics(self.model, steps.lengths).tables
        sensitivity = arrays.pad(self.sensitivity)
        increment = arrays.zeros(len(mean))
        diagonal_steps(mean, variance, tables, arrays.observer, as_chunk(steps), sensitivity, self.constant, increment)
        return Estimate(arrays.unpad(mean), variance=arrays.unpad(variance))


class ConstantFilter(DiagonalFilter):
    r"""Holds each variance at the diagonal filter's fixed point (Chen and Fu's approximation II).

    That is $c = \sigma^2 / (d + \sqrt{d^2 + p \sigma^2})$.
    """

    constant = True

    def first_variance(self) -> Tensor:
        """Give the fixed point for each real component, `[B, n]`."""
        model = self.model
        tracks = self.context.tracks
        dampings = -model.mean_drift.diagonal(0, -2, -1), model.damping.repeat_interleave(2, -1)
        noises = model.mean_sigma.square().sum(-1), model.sigma.square().repeat_interleave(2, -1) / 2
        damping = self.context.batched(torch.cat(dampings, -1), 1)
        noise = self.context.batched(torch.cat(noises, -1), 1)
        information = tracks.tracers * self.sensitivity / (tracks.noise**2 + 2 * tracks.error**2 / tracks.fix_interval)
        return noise / (damping + (damping**2 + information * noise).sqrt())
