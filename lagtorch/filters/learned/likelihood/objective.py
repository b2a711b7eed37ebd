"""The tracks' log-likelihood under a linear stochastic model, differentiable in bounded memory.

The record is cut into about sqrt(steps) stretches. Only the filter's state between them is kept, and the backward pass
filters each stretch again, so memory grows as sqrt(steps) n^2.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, log_density_constant, matvec
from lagtorch.filters.linear.exact import NO_NOISE
from lagtorch.filters.observations import Observation, observations
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.transition import Transition, partners
from lagtorch.kernels.kalman import filter_steps
from lagtorch.kernels.likelihood import differentiate_steps, replay_steps
from lagtorch.kernels.linear import NOISE
from lagtorch.kernels.update import MAX_BLOCK
from lagtorch.tracers.steps import Schedule

_SMALL_STRETCH = 200_000  # numbers; a small model can afford fewer and longer stretches

Tensors = tuple[Tensor, ...]


def with_tracer_noise(observation: Observation, noise: Tensor) -> tuple[Observation, Tensor]:
    """The observation as if each run had this tracer `noise` [B], and what that adds to its log-density."""
    ratio = observation.tracer_noise / noise
    scale = ratio.to(observation.matrix)[:, None, None]
    scaled = observation._replace(matrix=observation.matrix * scale, displacement=observation.displacement * scale)
    return scaled, 2 * observation.mask.sum(-1) * ratio.log()


class _TorchStretches:
    """`run` maps (mean, covariance, tables, tracer noise) to (mean, covariance, log-likelihood)."""

    def __init__(self, basis: Basis, context: Context, schedule: Schedule, longest: int) -> None:
        self.schedule = schedule
        self.basis, self.context = basis, context

    def run(self, inputs: Tensors, start: int, stop: int) -> Tensors:
        mean, covariance, tables, noise = inputs
        total, partner = torch.zeros_like(noise), partners(self.basis.size, mean.device)
        by_step = tables.unbind() * (stop - start if len(tables) == 1 else 1)
        for given, table in zip(
            observations(self.context, self.basis, self.schedule.steps(start, stop)), by_step, strict=True
        ):
            observation, rescaling = with_tracer_noise(given, noise)
            rows, values = observation.whitened()
            update, transition = (
                kalman_update(covariance, rows, values - matvec(rows, mean)),
                Transition(table, partner),
            )
            mean, covariance = transition.mean(mean + update.shift), transition.covariance(update.covariance)
            total = total + update.log_density + log_density_constant(observation) + rescaling
        return mean, covariance, total

    @torch.enable_grad()
    def pull_back(self, inputs: Tensors, by_outputs: Tensors, start: int, stop: int) -> Tensors:
        leaves = tuple(tensor.detach().requires_grad_() for tensor in inputs)
        return torch.autograd.grad(self.run(leaves, start, stop), leaves, by_outputs)


class _FusedStretches:
    def __init__(self, basis: Basis, context: Context, schedule: Schedule, longest: int) -> None:
        self.schedule = schedule
        self.plain, self.keeping = Bridge(context, basis), Bridge(context, basis, slots=longest)
        width = self.plain.layout.width
        self.posteriors = self.plain.zeros(longest, width + 1, width)

    def _arrays(self, bridge: Bridge, inputs: Tensors, start: int, stop: int) -> tuple[Any, ...]:
        mean, covariance, tables, noise = inputs
        padded = bridge.layout.pad(tables.numpy(force=True)[:, 0])
        record = as_record(self.schedule.steps(start, stop))._replace(noise=noise.item())
        return bridge.vector(mean), bridge.square(covariance), padded, bridge.observer, bridge.analysis, record

    def run(self, inputs: Tensors, start: int, stop: int) -> Tensors:
        bridge = self.plain
        mean, covariance, *rest = self._arrays(bridge, inputs, start, stop)
        total = filter_steps(mean, covariance, *rest, start, stop, NO_NOISE, bridge.key)
        return bridge.tensor(mean), bridge.tensor(covariance), torch.full_like(inputs[-1], total)

    def pull_back(self, inputs: Tensors, by_outputs: Tensors, start: int, stop: int) -> Tensors:
        bridge, weight = self.keeping, by_outputs[2].item()
        if weight == 0:
            return tuple(map(torch.zeros_like, inputs))
        mean, covariance, tables, *rest = self._arrays(bridge, inputs, start, stop)
        excess = replay_steps(mean, covariance, self.posteriors, tables, *rest, start, stop)
        by_mean, by_later = by_outputs[0] / weight, (by_outputs[1] + by_outputs[1].mT) / (2 * weight)
        score, information = bridge.vector(by_mean), bridge.square(by_mean.mT @ by_mean - 2 * by_later)
        gradients, scratch = bridge.zeros(*tables.shape), bridge.zeros(MAX_BLOCK, len(mean))
        differentiate_steps(gradients, score, information, self.posteriors, tables, *rest, start, stop, scratch)
        by_mean = bridge.tensor(score)
        by_covariance = (by_mean.mT @ by_mean - bridge.tensor(information)) / 2
        # Scaling every variance alike leaves the means alone and scales the last covariance. So the derivative along
        # that scaling is known, and the tracers' share of it is what the other variances leave.
        by_all = excess / 2 + (by_later * bridge.tensor(covariance)).sum()
        by_others = (by_covariance * inputs[1]).sum() + (gradients * tables)[:, NOISE : NOISE + 2].sum()
        by_tables = torch.from_numpy(gradients[:, None, :, bridge.layout.used])
        return tuple(
            weight * part for part in (by_mean, by_covariance, by_tables, 2 * (by_all - by_others) / inputs[3])
        )


class _Stretch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stretches: _TorchStretches | _FusedStretches, start: int, stop: int, *inputs: Tensor) -> Any:
        ctx.stretches, ctx.steps = stretches, (start, stop)
        ctx.save_for_backward(*inputs)
        return stretches.run(inputs, start, stop)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *by_outputs: Tensor) -> Any:
        return None, None, None, *ctx.stretches.pull_back(ctx.saved_tensors, by_outputs, *ctx.steps)


def stretch_length(steps: int, size: int) -> int:
    return min(max(math.isqrt(steps), min(_SMALL_STRETCH // size**2, 500)), steps)


def log_likelihood(model: LinearModel, context: Context, tracer_noise: Tensor | None = None) -> Tensor:
    """[B], in float64. Gradients flow to the model and to `tracer_noise` [B], which is the tracks' own by default."""
    context, tracks = replace(context, streams=replace(context.streams, dtype=torch.float64)), context.tracks
    schedule = Schedule(tracks)
    longest = stretch_length(schedule.count, model.basis.size)
    stretches = (_FusedStretches if context.backend == "fused" else _TorchStretches)(
        model.basis, context, schedule, longest
    )
    noise = context.zeros() + (tracks.noise if tracer_noise is None else tracer_noise)

    def tables_for(start: int, stop: int) -> Tensor:
        tables = model.tables(torch.from_numpy(schedule.lengths(start, stop)))
        return tables.reshape(len(tables), -1, *tables.shape[-2:]).expand(-1, context.batch, -1, -1)

    even = tables_for(0, 1) if schedule.even else None
    mean, covariance = model.equilibrium()
    mean, covariance, total = context.batched(mean, 1), context.batched(covariance, 2), context.zeros()
    for start in range(0, schedule.count, longest):
        stop = min(start + longest, schedule.count)
        tables = tables_for(start, stop) if even is None else even
        mean, covariance, gained = _Stretch.apply(stretches, start, stop, mean, covariance, tables, noise)
        total = total + gained
        context.report(stop / schedule.count)
    return total
