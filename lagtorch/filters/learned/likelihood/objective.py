"""The tracks' log-likelihood under a linear stochastic model, differentiable in bounded memory.

The record is cut into about sqrt(steps) chunks. Only a checkpoint of the filter's Gaussian between them is kept, and
the backward pass filters each chunk again, so memory grows as sqrt(steps) n^2.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import Gaussian, symmetrised
from lagtorch.filters.linear.windows import filter_windows, transition_tables
from lagtorch.filters.scan import window_length
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.kernels.kalman import filter_steps
from lagtorch.kernels.likelihood import differentiate_steps, replay_steps
from lagtorch.kernels.linear import NOISE
from lagtorch.kernels.noise import NO_NOISE
from lagtorch.kernels.update import GROUP
from lagtorch.tracers.steps import Schedule, Steps


class _Inputs(NamedTuple):
    """What a chunk's result depends on, or the gradient with respect to that."""

    mean: Tensor  # [B, n]
    covariance: Tensor  # [B, n, n]
    tables: Tensor  # as `transition_tables` gives them
    noise: Tensor  # of the tracers: [B]


class _Outputs(NamedTuple):
    """A chunk's result, or the gradient with respect to it."""

    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor


class _ChunkFilter(ABC):
    """Filters chunks of at most `longest` steps, and differentiates them."""

    def __init__(self, basis: Basis, context: Context, longest: int) -> None:
        self.basis = basis

    @abstractmethod
    def run(self, inputs: _Inputs, steps: Steps) -> _Outputs: ...

    @abstractmethod
    def adjoint(self, inputs: _Inputs, steps: Steps, grad_outputs: _Outputs) -> _Inputs: ...


class _TorchChunkFilter(_ChunkFilter):
    def run(self, inputs: _Inputs, steps: Steps) -> _Outputs:
        prior = Gaussian(inputs.mean, inputs.covariance)
        last, gained = filter_windows(prior, self.basis, steps, inputs.tables, inputs.noise)
        return _Outputs(last.mean, last.covariance, gained)

    @torch.enable_grad()
    def adjoint(self, inputs: _Inputs, steps: Steps, grad_outputs: _Outputs) -> _Inputs:
        leaves = _Inputs._make(tensor.detach().requires_grad_() for tensor in inputs)
        return _Inputs._make(torch.autograd.grad(self.run(leaves, steps), leaves, grad_outputs))


class _FusedChunkFilter(_ChunkFilter):
    """The gradient is the smoother's backward pass, as `kernels.likelihood` explains."""

    def __init__(self, basis: Basis, context: Context, longest: int) -> None:
        super().__init__(basis, context, longest)
        self.arrays = KernelArrays(context, basis, slots=longest)
        width = self.arrays.layout.width
        self.posteriors = self.arrays.zeros(longest, width + 1, width)

    def run(self, inputs: _Inputs, steps: Steps) -> _Outputs:
        arrays = self.arrays
        mean = arrays.pad(inputs.mean)
        covariance = arrays.pad(inputs.covariance)
        tables = arrays.layout.pad(inputs.tables.numpy(force=True)[:, 0])
        observations = arrays.observer, arrays.analysis, as_chunk(steps._replace(noise=inputs.noise.item()))
        gained = filter_steps(mean, covariance, arrays.frame, tables, *observations, NO_NOISE, arrays.key)
        return _Outputs(arrays.unpad(mean), arrays.unpad(covariance), torch.full_like(inputs.noise, gained))

    def adjoint(self, inputs: _Inputs, steps: Steps, grad_outputs: _Outputs) -> _Inputs:
        weight = grad_outputs.log_likelihood.item()
        if weight == 0:
            return _Inputs._make(map(torch.zeros_like, inputs))
        arrays = self.arrays
        covariance = arrays.pad(inputs.covariance)
        tables = arrays.layout.pad(inputs.tables.numpy(force=True)[:, 0])
        observations = arrays.observer, arrays.analysis, as_chunk(steps._replace(noise=inputs.noise.item()))
        excess = replay_steps(arrays.pad(inputs.mean), covariance, self.posteriors, tables, *observations)

        grad_last_mean = grad_outputs.mean / weight
        grad_last_covariance = symmetrised(grad_outputs.covariance) / weight
        score = arrays.pad(grad_last_mean)
        information = arrays.pad(grad_last_mean.mT @ grad_last_mean - 2 * grad_last_covariance)
        padded_grad_tables = arrays.zeros(*tables.shape)
        scratch = arrays.zeros(GROUP, len(score))
        differentiate_steps(padded_grad_tables, score, information, self.posteriors, tables, *observations, scratch)
        grad_mean = arrays.unpad(score)
        grad_covariance = (grad_mean.mT @ grad_mean - arrays.unpad(information)) / 2
        grad_tables = torch.from_numpy(padded_grad_tables[:, None, :, arrays.layout.used])

        # Scaling every variance alike leaves the means alone and scales the last covariance. So the derivative along
        # that scaling is known, and the tracers' share of it is what the other variances leave.
        grad_scale = excess / 2 + (grad_last_covariance * arrays.unpad(covariance)).sum()
        grad_model_noise = (padded_grad_tables * tables)[:, NOISE : NOISE + 2].sum()
        grad_other_scales = (grad_covariance * inputs.covariance).sum() + grad_model_noise
        grad_noise = 2 * (grad_scale - grad_other_scales) / inputs.noise
        return _Inputs._make(weight * part for part in (grad_mean, grad_covariance, grad_tables, grad_noise))


class _Saved(Protocol):
    """What autograd carries from `_CheckpointedChunk.forward` to `_CheckpointedChunk.backward`."""

    chunk_filter: _ChunkFilter
    steps: Steps
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _CheckpointedChunk(torch.autograd.Function):
    """Makes a chunk one node of autograd's graph, which keeps only its inputs."""

    @staticmethod
    def forward(saved: _Saved, chunk_filter: _ChunkFilter, steps: Steps, *inputs: Tensor) -> tuple[Tensor, ...]:
        saved.chunk_filter = chunk_filter
        saved.steps = steps
        saved.save_for_backward(*inputs)
        return tuple(part.clone() for part in chunk_filter.run(_Inputs._make(inputs), steps))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(saved: _Saved, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        inputs = _Inputs._make(saved.saved_tensors)
        return None, None, *saved.chunk_filter.adjoint(inputs, saved.steps, _Outputs._make(grad_outputs))


def log_likelihood(model: LinearModel, context: Context, schedule: Schedule, tracer_noise: Tensor) -> Tensor:
    """Compute the log-likelihood of a record. Gradients reach the model's parameters and the tracer noise.

    Args:
        model: The linear model, or a batch with one for each run.
        context: The runs.
        schedule: The record's steps.
        tracer_noise: The tracers' diffusion sigma_x, as one number or `[B]`.

    Returns:
        `[B]`, in float64.
    """
    context = replace(context, streams=replace(context.streams, dtype=torch.float64))
    basis = model.basis
    longest = max(math.isqrt(schedule.count), window_length(context.batch * basis.size**2, context.device))
    longest = min(longest, schedule.count)
    chunk_filter = (_FusedChunkFilter if context.backend == "fused" else _TorchChunkFilter)(basis, context, longest)
    noise = context.zeros() + tracer_noise
    mean, covariance = model.equilibrium()
    mean = context.batched(mean, 1)
    covariance = context.batched(covariance, 2)
    total = context.zeros()
    for start in range(0, schedule.count, longest):
        steps = schedule.steps(start, min(start + longest, schedule.count))
        if start == 0 or not schedule.even:
            tables = transition_tables(model, steps.lengths, mean)
        mean, covariance, gained = _CheckpointedChunk.apply(chunk_filter, steps, mean, covariance, tables, noise)
        total = total + gained
        context.report(steps.stop / schedule.count)
    return total
