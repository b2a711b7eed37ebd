"""The exact filter of a linear stochastic model."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import as_chunk
from lagtorch.filters.kalman import Gaussian, condition, log_density_constant
from lagtorch.filters.linear.base import LinearFilter
from lagtorch.filters.linear.smoother import Smoother, SmootherOf
from lagtorch.filters.linear.windows import filter_windows, transition_tables
from lagtorch.filters.observations import Observation
from lagtorch.filters.scan import scan_pays
from lagtorch.kernels.kalman import filter_steps
from lagtorch.kernels.noise import NO_NOISE
from lagtorch.tracers.steps import Steps


class ExactFilter(LinearFilter):
    r"""The Kalman filter, which is exact for a linear flow because the tracks are known.

    Over a step the tracers move by $\Delta X = A(X) U \, dt + \sigma_x \Delta W$, which is linear in the state U. The
    filter conditions on that, and then forecasts with the model's exact transition. It starts from the model's
    equilibrium, and its state also carries the log-likelihood of the tracks so far. As dt shrinks it tends to the
    continuous filter of Chen and Fu (arXiv:2210.16432).
    """

    # Each run's tracer noise `[B]`, for a subclass whose `step` replaces that of the tracks.
    _tracer_noise: Tensor | None = None

    def init(self, context: Context) -> Estimate:
        """Start from the model's equilibrium, or from the context's `initial`."""
        self.bind(context)
        return self._first_estimate()._replace(log_likelihood=context.zeros().double())

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        """Take one step. This is the definition, which `advance` and `advance_fused` are tested against."""
        assert state.covariance is not None and state.log_likelihood is not None
        posterior, log_density = condition(Gaussian(state.mean, state.covariance), *observation.whitened())
        transition = self.model.transition(observation.dt, state.mean)
        return Estimate(
            transition.mean(posterior.mean),
            transition.covariance(posterior.covariance),
            log_likelihood=state.log_likelihood + log_density + log_density_constant(observation),
        )

    def smoother(self) -> Smoother | None:
        """Give the smoother of the same model. A subclass with a `step` of its own has none."""
        return SmootherOf(self) if type(self).step is ExactFilter.step else None

    def advance(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps at once, by a scan. For a gradient they are taken again, so that only their ends are kept."""
        if self.model.requires_grad and _can_recompute():
            return checkpoint(self._advance, state, steps, context, use_reentrant=False, preserve_rng_state=False)
        return self._advance(state, steps, context)

    def _advance(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        assert state.covariance is not None and state.log_likelihood is not None
        if not scan_pays(state.covariance):
            return super().advance(state, steps, context)
        tables = transition_tables(self.model, steps.lengths, state.mean)
        prior = Gaussian(state.mean, state.covariance)
        last, gained = filter_windows(prior, self.basis, steps, tables, self._tracer_noise)
        return Estimate(*last, log_likelihood=state.log_likelihood + gained)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in a kernel."""
        assert state.log_likelihood is not None
        arrays = self.arrays
        mean = arrays.pad(state.mean)
        covariance = arrays.pad(state.covariance)
        tables = arrays.dynamics(self.model, steps.lengths).tables
        inputs = arrays.observer, arrays.analysis, as_chunk(steps)
        gained = filter_steps(mean, covariance, arrays.frame, tables, *inputs, NO_NOISE, arrays.key)
        return Estimate(arrays.unpad(mean), arrays.unpad(covariance), log_likelihood=state.log_likelihood + gained)


def _can_recompute() -> bool:
    """Say whether torch's checkpoints work here. The transforms of `torch.func` forbid the hooks that they need."""
    try:
        with torch.autograd.graph.save_on_cpu():
            return torch.is_grad_enabled()
    except RuntimeError:
        return False
