"""The filter that uses a fresh random subset of the tracers at each step (the paper's approximation III)."""

from functools import cached_property

from lagtorch.errors import require_count, require_flag
from lagtorch.filters.base import Filter
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import best_multiple, kalman_update, matvec
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.observations import Observation
from lagtorch.kernels.noise import noise_buffer
from lagtorch.kernels.subset import subset_steps
from lagtorch.tracers.steps import Steps


class RandomSubsetFilter(ExactFilter):
    """The exact filter on a few of the tracers, which are drawn afresh at each step.

    Args:
        subset: How many tracers a step uses. A subset of more than all is all.
        rescale: Multiplies the mean's gain by sqrt(tracers / subset), as the paper does. A discrete step with that
            gain can overshoot the observations by more than it corrects, which the continuous equation never does.
            Such a step is shortened until it leaves the innovation no larger than it was.
    """

    def __init__(self, subset: int = 3, rescale: bool = False) -> None:
        require_count("subset", subset)
        require_flag("rescale", rescale)
        self.subset = subset
        self.rescale = rescale

    def init(self, context: Context) -> Estimate:
        """Start from the equilibrium. A subset gives no likelihood of the tracks."""
        tracers = context.tracks.tracers
        self.noise_shape = (tracers,)
        self.used = min(self.subset, tracers)
        self.gain_factor = (tracers / self.used) ** 0.5 if self.rescale else 1.0
        return super().init(context)._replace(log_likelihood=None)

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        """Update on the tracers that drew the smallest noise, and forecast."""
        assert state.covariance is not None and observation.noise is not None
        operator, values = observation.whitened()
        chosen = observation.noise.argsort(dim=-1, stable=True)[:, : self.used, None]
        operator = operator.unflatten(1, (-1, 2)).take_along_dim(chosen[..., None], 1).flatten(1, 2)
        innovation = values.unflatten(1, (-1, 2)).take_along_dim(chosen, 1).flatten(1) - matvec(operator, state.mean)
        update = kalman_update(state.covariance, operator, innovation)
        gain_factor = (2 * best_multiple(update.increment, operator, innovation)).clamp(max=self.gain_factor)
        transition = self.model.transition(observation.dt, state.mean)
        return Estimate(
            transition.mean(state.mean + gain_factor * update.increment), transition.covariance(update.covariance)
        )

    # The exact filter's scan would use every tracer.
    advance = Filter.advance

    @cached_property
    def arrays(self) -> KernelArrays:
        """What the kernel works in."""
        return KernelArrays(self.context, self.basis, self.used)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in a kernel."""
        arrays = self.arrays
        mean = arrays.pad(state.mean)
        covariance = arrays.pad(state.covariance)
        tables = arrays.dynamics(self.model, steps.lengths).tables
        inputs = arrays.observer, arrays.analysis, as_chunk(steps)
        noise = noise_buffer(context.tracks.tracers)
        subset_steps(mean, covariance, tables, *inputs, noise, arrays.key, self.gain_factor, arrays.zeros(len(mean)))
        return Estimate(arrays.unpad(mean), arrays.unpad(covariance))
