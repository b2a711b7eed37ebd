r"""The smoother's passes over a chunk of steps, in torch and fused.

The backward pass inverts nothing (Durbin and Koopman, 2002). It carries the score r `[B, n]` and the information N
`[B, n, n]`: the gradient and minus the Hessian of the later tracks' log-likelihood with respect to the filter's mean m.
With a step's observation operator H, gain K, innovation v and transition matrix F, and with $M = I - K H$,

$$r \leftarrow M^T (F^T r + H^T v), \qquad N \leftarrow M^T F^T N F M + H^T H M.$$

Given all the tracks, the state has the mean $m + P r$ and the covariance $P - P N P$.

To sample, the forward pass perturbs the model and the observations with noise. The smoothed mean of that problem is a
draw from the posterior (Durbin and Koopman, 2002). With w the model's perturbation and Q its
covariance, that mean follows $x \leftarrow F x + c + w + Q r$.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import Gaussian, kalman_gain, matvec
from lagtorch.filters.linear.windows import linear_steps, transition_tables, transitions_in, whiten, windows
from lagtorch.filters.scan import carry_symmetric, carry_vectors, filter_each, filter_to_end
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.transition import Transition
from lagtorch.kernels.kalman import filter_steps, smooth_steps, trace_path
from lagtorch.kernels.noise import NO_NOISE, noise_buffer
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.update import GROUP
from lagtorch.tracers.steps import Steps


class Passes(ABC):
    """The three passes, for B runs.

    Args:
        model: The linear model.
        context: Gives the noise, the device and the dtype.
        longest: The most steps in a chunk.
        purpose: The name of the stream that perturbs the problem, or None to smooth the problem itself.
    """

    def __init__(self, model: LinearModel, context: Context, longest: int, purpose: str | None) -> None:
        self.model = model
        self.context = context
        self.purpose = purpose
        # A step's noise is a padded state and then the observations. Both back ends therefore draw the same path.
        self.layout = Layout(model.basis.size)
        self.noise_size = self.layout.width + 2 * context.tracks.tracers

    @abstractmethod
    def forward(self, prior: Gaussian, steps: Steps, keep: bool) -> Gaussian:
        """Filter the steps and return the Gaussian after them. With `keep`, `backward` can follow."""

    @abstractmethod
    def backward(self, score: Tensor, information: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """From r and N after the kept steps, compute r before each of them `[B, S, n]`, and N before the first."""

    @abstractmethod
    def trace(self, state: Tensor, scores: Tensor, steps: Steps) -> Tensor:
        """From the sampled state `[B, n]` before the steps and r after each, compute the states after each."""


class TorchPasses(Passes):
    """Each pass is a scan over a window of steps at a time."""

    _kept: list[tuple[Tensor, Tensor, Tensor, Transition]]

    def _draw(self, steps: Steps, purpose: str) -> tuple[Tensor, Tensor]:
        """Draw the standard normals that perturb the model `[S, B, n]` and the observations `[S, B, 2L]`."""
        draws = self.context.streams.by_step(purpose, (self.noise_size,), steps.first, steps.stop)
        return draws[..., self.layout.used], draws[..., self.layout.width :]

    def forward(self, prior: Gaussian, steps: Steps, keep: bool) -> Gaussian:
        self._kept = []
        tables = transition_tables(self.model, steps.lengths, prior.mean)
        for window, part in windows(steps, self.model.basis.size, self.context.device):
            transition = transitions_in(window, tables)
            linear = linear_steps(*whiten(self.model.basis, part, prior.mean), transition)
            if self.purpose:
                forcing, errors = self._draw(part, self.purpose)
                linear = linear._replace(values=linear.values + errors, shift=linear.shift + transition.noise(forcing))
            if not keep:
                prior, _ = filter_to_end(prior, linear)
                continue
            priors = filter_each(prior, linear)
            innovations = linear.values - matvec(linear.operator, priors.mean[:-1])
            gains = kalman_gain(priors.covariance[:-1], linear.operator)
            self._kept.append((linear.operator, gains, innovations, transition))
            prior = priors.at(-1)
        # A view would keep its whole window in memory.
        return Gaussian(prior.mean.clone(), prior.covariance.clone())

    def backward(self, score: Tensor, information: Tensor | None) -> tuple[Tensor, Tensor | None]:
        scores = []
        for operator, gain, innovations, transition in reversed(self._kept):
            corrected = gain @ operator
            matrix = transition.matrix()
            closed_loop = (matrix - matrix @ corrected).mT.flip(0)
            weighted_operator = operator - operator @ corrected
            latest_first = carry_vectors(score, closed_loop, matvec(weighted_operator.mT, innovations).flip(0))
            scores.append(latest_first[1:])
            score = latest_first[-1]
            if information is not None:
                information = carry_symmetric(information, closed_loop, (operator.mT @ weighted_operator).flip(0))[-1]
        return torch.cat(scores).flip(0).transpose(0, 1), information

    def trace(self, state: Tensor, scores: Tensor, steps: Steps) -> Tensor:
        assert self.purpose
        tables = transition_tables(self.model, steps.lengths, state)
        states = [state[None]]
        for window, part in windows(steps, self.model.basis.size, self.context.device):
            transition = transitions_in(window, tables)
            forcing, _ = self._draw(part, self.purpose)
            smoothed_noise = transition.noise_covariance_times(scores[:, window].transpose(0, 1))
            offsets = transition.shift + transition.noise(forcing) + smoothed_noise
            matrices = transition.matrix().expand(len(offsets), -1, -1, -1)
            states.append(carry_vectors(states[-1][-1], matrices, offsets)[1:])
        return torch.cat(states[1:]).transpose(0, 1)


class FusedPasses(Passes):
    """Each pass is a kernel, for one run."""

    def __init__(self, model: LinearModel, context: Context, longest: int, purpose: str | None) -> None:
        super().__init__(model, context, longest, purpose)
        self._keeping = KernelArrays(context, model.basis, slots=longest)
        self._forgetting = KernelArrays(context, model.basis)
        self._key = context.streams.keys(purpose or "")[0]
        self._noise = noise_buffer(self.noise_size) if purpose else NO_NOISE

    def _tables(self, steps: Steps) -> np.ndarray:
        return self._keeping.dynamics(self.model, steps.lengths).tables

    def forward(self, prior: Gaussian, steps: Steps, keep: bool) -> Gaussian:
        arrays = self._keeping if keep else self._forgetting
        mean = arrays.pad(prior.mean)
        covariance = arrays.pad(prior.covariance)
        self._inputs = self._tables(steps), arrays.observer, arrays.analysis, as_chunk(steps)
        filter_steps(mean, covariance, arrays.frame, *self._inputs, self._noise, self._key)
        return Gaussian(arrays.unpad(mean), arrays.unpad(covariance))

    def backward(self, score: Tensor, information: Tensor | None) -> tuple[Tensor, Tensor | None]:
        arrays = self._keeping
        scores = arrays.zeros(len(self._inputs[-1].lengths) + 1, self.layout.width)
        scores[-1] = arrays.pad(score)
        padded = arrays.zeros(0, 0) if information is None else arrays.pad(information)
        smooth_steps(scores, padded, *self._inputs, arrays.zeros(GROUP, self.layout.width))
        earlier = torch.from_numpy(scores[None, :-1, self.layout.used])
        return earlier, None if information is None else arrays.unpad(padded)

    def trace(self, state: Tensor, scores: Tensor, steps: Steps) -> Tensor:
        path = self._keeping.zeros(len(steps.lengths) + 1, self.layout.width)
        path[0, self.layout.used] = state[0].numpy()
        path[1:, self.layout.used] = scores[0].numpy()
        trace_path(path, self._tables(steps), steps.first, self._noise, self._key)
        return torch.from_numpy(path[None, 1:, self.layout.used])
