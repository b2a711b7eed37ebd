"""The filter that uses a fresh random subset of the tracers at each step (the paper's approximation III)."""

from functools import cached_property

from lagtorch.errors import require_count, require_flag
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.observations import Observation
from lagtorch.kernels.noise import noise_buffer
from lagtorch.kernels.subset import subset_steps
from lagtorch.tracers.steps import Steps


class RandomSubsetFilter(ExactFilter):
    """With `rescale`, the mean's gain is multiplied by sqrt(tracers / subset). A subset of more than all is all.

    A discrete step with that gain can overshoot the observations by more than it corrects, which the continuous
    equation never does. Such a step is shortened until it leaves the innovation no larger than it was.
    """

    def __init__(self, subset: int = 3, rescale: bool = False) -> None:
        require_count("subset", subset)
        require_flag("rescale", rescale)
        self.subset, self.rescale = subset, rescale

    def init(self, context: Context) -> Estimate:
        tracers = context.tracks.tracers
        self.noise_shape = (tracers,)
        self.used = min(self.subset, tracers)
        self.boost = (tracers / self.used) ** 0.5 if self.rescale else 1.0
        return super().init(context)._replace(log_likelihood=None)

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        assert state.covariance is not None and observation.noise is not None
        rows, values = observation.whitened()
        chosen = observation.noise.argsort(dim=-1, stable=True)[:, : self.used, None]
        rows = rows.unflatten(1, (-1, 2)).take_along_dim(chosen[..., None], 1).flatten(1, 2)
        innovation = values.unflatten(1, (-1, 2)).take_along_dim(chosen, 1).flatten(1) - matvec(rows, state.mean)
        update = kalman_update(state.covariance, rows, innovation)
        explained = matvec(rows, update.shift)
        along, square = (explained * innovation).sum(-1, keepdim=True), explained.square().sum(-1, keepdim=True)
        boost = (2 * along / square.clamp(min=1e-30)).clamp(max=self.boost)
        transition = self.model.transition(observation.dt, state.mean)
        return Estimate(transition.mean(state.mean + boost * update.shift), transition.covariance(update.covariance))

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.context, self.basis, self.used)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        assert state.covariance is not None
        bridge = self.bridge
        mean, covariance = bridge.vector(state.mean), bridge.square(state.covariance)
        tables, noise = bridge.dynamics(self.model, steps.lengths).tables, noise_buffer(context.tracks.tracers)
        inputs = bridge.observer, bridge.analysis, as_record(steps)
        subset_steps(
            mean,
            covariance,
            tables,
            *inputs,
            steps.first,
            steps.stop,
            noise,
            bridge.key,
            self.boost,
            bridge.zeros(len(mean)),
        )
        return Estimate(bridge.tensor(mean), bridge.tensor(covariance))
