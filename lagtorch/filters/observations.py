"""Tracks as the observations that a filter's `step` takes, prepared and moved to the device many steps at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from lagtorch.filters.base import Context, Observation
from lagtorch.flows.basis import Basis

STEP_NOISE = "step"
_BLOCK_NUMBERS = 250_000


class Block(NamedTuple):
    """An observation's tensors for several steps, which are the first axis."""

    positions: Tensor
    displacement: Tensor
    mask: Tensor
    matrix: Tensor
    noise: Tensor | None


def block_length(context: Context, basis: Basis, noise_shape: Sequence[int] | None) -> int:
    """Steps whose observations stay in the processor's cache."""
    numbers = context.batch * (2 * context.tracks.tracers * basis.size + math.prod(noise_shape or ()))
    return max(_BLOCK_NUMBERS // numbers, 1)


def prepare(
    context: Context, basis: Basis, start: int, stop: int, noise_shape: Sequence[int] | None, purpose: str = STEP_NOISE
) -> Block:
    places, moves, mask = (tensor.transpose(0, 1).contiguous() for tensor in context.tracks.moves(start, stop))
    places, moves = (tensor.to(context.device, context.dtype) for tensor in (places % math.tau, moves))
    mask = mask.to(context.device)
    matrices = basis.matrix(places) * mask.repeat_interleave(2, -1)[..., None]
    noise = context.streams.by_step(purpose, noise_shape, start, stop) if noise_shape else None
    return Block(places, moves, mask, matrices, noise)


def observations(
    context: Context,
    basis: Basis,
    start: int,
    stop: int,
    noise_shape: Sequence[int] | None = None,
    purpose: str = STEP_NOISE,
) -> Iterator[Observation]:
    tracks, length = context.tracks, block_length(context, basis, noise_shape)
    for first in range(start, stop, length):
        last = min(first + length, stop)
        *tensors, noise = prepare(context, basis, first, last, noise_shape, purpose)
        draws = [None] * (last - first) if noise is None else noise
        for *step, dt, drawn in zip(*tensors, tracks.lengths[first:last], draws, strict=True):
            yield Observation(*step, float(dt), tracks.noise, drawn)  # type: ignore[call-arg]
