"""The exact filter of a linear stochastic model."""

import numpy as np

from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import as_record
from lagtorch.filters.kalman import kalman_update, log_density_constant, matvec
from lagtorch.filters.linear.base import LinearFilter
from lagtorch.filters.observations import Observation
from lagtorch.kernels.kalman import filter_steps
from lagtorch.tracers.steps import Steps

NO_NOISE = np.zeros(0, np.float32)


class ExactFilter(LinearFilter):
    """The discrete Kalman recursion from the equilibrium law. Its state carries the tracks' log-likelihood."""

    def init(self, context: Context) -> Estimate:
        self.bind(context)
        mean, covariance = self.model.equilibrium()
        return Estimate(context.batched(mean, 1), context.batched(covariance, 2), None, context.zeros().double())

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        assert state.covariance is not None and state.log_likelihood is not None
        rows, values = observation.whitened()
        update = kalman_update(state.covariance, rows, values - matvec(rows, state.mean))
        transition = self.model.transition(observation.dt, state.mean)
        return Estimate(
            transition.mean(state.mean + update.shift),
            transition.covariance(update.covariance),
            log_likelihood=state.log_likelihood + update.log_density + log_density_constant(observation),
        )

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        assert state.covariance is not None and state.log_likelihood is not None
        bridge = self.bridge
        mean, covariance = bridge.vector(state.mean), bridge.square(state.covariance)
        tables = bridge.dynamics(self.model, steps.lengths).tables
        gained = filter_steps(
            mean,
            covariance,
            tables,
            bridge.observer,
            bridge.analysis,
            as_record(steps),
            steps.first,
            steps.stop,
            NO_NOISE,
            bridge.key,
        )
        return Estimate(bridge.tensor(mean), bridge.tensor(covariance), log_likelihood=state.log_likelihood + gained)
