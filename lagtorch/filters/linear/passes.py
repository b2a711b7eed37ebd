"""The smoother's passes over a stretch of steps, in torch and fused.

The backward pass is Durbin and Koopman's, which inverts nothing. It carries the score r and the information N: the
gradient and minus the Hessian of the later tracks' log-likelihood by the filter's mean. Given all the tracks, the
state's mean is `mean + P r` and its covariance `P - P N P`.

With a `purpose`, the forward pass perturbs the model and the observations with that stream's noise. The smoothed mean
of the perturbed problem is a draw from the posterior.
"""

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.linear.exact import NO_NOISE
from lagtorch.filters.observations import observations
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.transition import Transition
from lagtorch.kernels.kalman import filter_steps, smooth_steps, trace_path
from lagtorch.kernels.noise import noise_buffer
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.update import MAX_BLOCK
from lagtorch.tracers.steps import Schedule


class TorchPasses:
    def __init__(
        self, model: LinearModel, context: Context, schedule: Schedule, longest: int, purpose: str | None
    ) -> None:
        self.model, self.context, self.purpose = model, context, purpose
        self.schedule = schedule
        # The noise is laid out as the kernel's is, so that both draw the same path.
        self.layout = Layout(model.basis.size)
        self.noise_shape = (self.layout.width + 2 * context.tracks.tracers,) if purpose else None
        self.kept: list[tuple[Tensor, Tensor, Tensor, Transition]] = []

    def forward(self, mean: Tensor, covariance: Tensor, start: int, stop: int, keep: bool) -> tuple[Tensor, Tensor]:
        """Filter these steps; with `keep`, so that `backward` can follow."""
        self.kept = []
        for observation in observations(
            self.context, self.model.basis, self.schedule.steps(start, stop), self.noise_shape, self.purpose or ""
        ):
            rows, values = observation.whitened()
            if observation.noise is not None:
                values = values + observation.noise[:, self.layout.width :]
            update = kalman_update(covariance, rows, values - matvec(rows, mean))
            mean = mean + update.shift
            transition = self.model.transition(observation.dt, mean)
            if keep:
                self.kept.append((rows, update.gain, values - matvec(rows, mean), transition))
            mean, covariance = transition.mean(mean), transition.covariance(update.covariance)
            if observation.noise is not None:
                mean = mean + transition.noise(observation.noise[:, self.layout.used])
        return mean, covariance

    def backward(
        self, score: Tensor, information: Tensor | None, start: int, stop: int
    ) -> tuple[Tensor, Tensor | None]:
        """From r and N at `stop`: r at each step from `start` [B, stop - start, n], and N at `start`."""
        scores = []
        for rows, gain, residual, transition in reversed(self.kept):
            adjoint = transition.adjoint()
            score = adjoint.mean(score)
            score = score + matvec(rows.mT, residual - matvec(gain.mT, score))
            scores.append(score)
            if information is not None:
                information = adjoint.transform(information)
                information = information - information @ gain @ rows
                information = information + rows.mT @ (rows - rows @ gain @ rows - gain.mT @ information)
        return torch.stack(scores[::-1], 1), information

    def trace(self, state: Tensor, scores: Tensor, start: int, stop: int) -> Tensor:
        """From the sampled state at `start` and r at the steps after it, the states at those steps."""
        assert self.purpose
        noise = self.context.streams.by_step(self.purpose, (self.layout.width,), start, stop)[..., self.layout.used]
        states = []
        for dt, score, draws in zip(self.schedule.lengths(start, stop), scores.unbind(1), noise, strict=True):
            transition = self.model.transition(float(dt), state)
            state = transition.mean(state) + transition.noise_covariance_times(score) + transition.noise(draws)
            states.append(state)
        return torch.stack(states, 1)


class FusedPasses:
    def __init__(
        self, model: LinearModel, context: Context, schedule: Schedule, longest: int, purpose: str | None
    ) -> None:
        self.model = model
        self.schedule = schedule
        self.bridge = bridge = Bridge(context, model.basis, slots=longest)
        self.key = context.streams.keys(purpose or "")[0]
        self.noise = noise_buffer(bridge.layout.width + 2 * context.tracks.tracers) if purpose else NO_NOISE
        kept = bridge.analysis
        # Rewriting one slot stays in the cache.
        self.forgetful = kept._replace(
            factors=kept.factors[:1], scales=kept.scales[:1], innovations=kept.innovations[:1]
        )
        self.scratch = bridge.zeros(MAX_BLOCK, bridge.layout.width)

    def _tables(self, start: int, stop: int) -> np.ndarray:
        return self.bridge.dynamics(self.model, self.schedule.lengths(start, stop)).tables

    def forward(self, mean: Tensor, covariance: Tensor, start: int, stop: int, keep: bool) -> tuple[Tensor, Tensor]:
        bridge = self.bridge
        state = bridge.vector(mean), bridge.square(covariance)
        inputs = (
            bridge.observer,
            bridge.analysis if keep else self.forgetful,
            as_record(self.schedule.steps(start, stop)),
        )
        filter_steps(*state, self._tables(start, stop), *inputs, start, stop, self.noise, self.key)
        return bridge.tensor(state[0]), bridge.tensor(state[1])

    def backward(
        self, score: Tensor, information: Tensor | None, start: int, stop: int
    ) -> tuple[Tensor, Tensor | None]:
        bridge = self.bridge
        scores = bridge.zeros(stop - start + 1, bridge.layout.width)
        scores[-1] = bridge.vector(score)
        square = bridge.zeros(0, 0) if information is None else bridge.square(information)
        inputs = bridge.observer, bridge.analysis, as_record(self.schedule.steps(start, stop))
        smooth_steps(scores, square, self._tables(start, stop), *inputs, start, stop, self.scratch)
        earlier = torch.from_numpy(scores[None, :-1, bridge.layout.used])
        return earlier, None if information is None else bridge.tensor(square)

    def trace(self, state: Tensor, scores: Tensor, start: int, stop: int) -> Tensor:
        layout = self.bridge.layout
        path = layout.pad(np.concatenate([state.numpy(), scores[0].numpy()]))
        trace_path(path, self._tables(start, stop), start, stop, self.noise, self.key)
        return torch.from_numpy(path[None, 1:, layout.used])
