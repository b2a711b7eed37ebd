"""What a filter's `step` is given. Observations are prepared and moved to the device many steps at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.filters.context import Context
from lagtorch.flows.basis import Basis
from lagtorch.tracers.steps import Steps

STEP_NOISE = "step"
_BLOCK_NUMBERS = 250_000


class Observation:
    """One step of the tracks. Whatever belongs to a tracer with no observation is zero.

    The displacement is `matrix @ state * dt`, plus noise of standard deviation `tracer_noise * sqrt(dt) / weight`.

    Attributes:
        positions: Where the velocity is measured, `[B, L, 2]`.
        displacement: Each tracer's mean velocity since its previous fix, times `dt`: `[B, L, 2]`.
        mask: `[B, L]`, true where a tracer is observed.
        dt: The length of the step.
        tracer_noise: The tracers' diffusion, sigma_x.
        noise: Standard normals `[B, *noise_shape]`, if the filter has a `noise_shape`.
        weight: `[B, L]`, or None if every displacement is exact and covers just this step.
        log_jacobian: `[B]` or None. It turns the log-density of the weighted displacements into that of the real ones.
        spans: The time that each displacement took, `[B, L]`. It is None unless the filter's schedule `gives_links`.
        continues: Whether each begins at a fix that ended another, `[B, L]`, or None in the same way.
    """

    # It unpacks, and is copied with `_replace`, like a named tuple of these.
    _fields = ("positions", "displacement", "mask", "matrix", "dt", "tracer_noise", "noise")

    def __init__(
        self,
        positions: Tensor,
        displacement: Tensor,
        mask: Tensor,
        matrix: Tensor | Callable[[], Tensor],
        dt: float,
        tracer_noise: float,
        noise: Tensor | None,
        weight: Tensor | None = None,
        log_jacobian: Tensor | None = None,
        spans: Tensor | None = None,
        continues: Tensor | None = None,
    ) -> None:
        self.positions = positions
        self.displacement = displacement
        self.mask = mask
        self._matrix = matrix
        self.dt = dt
        self.tracer_noise = tracer_noise
        self.noise = noise
        self.weight = weight
        self.log_jacobian = log_jacobian
        self.spans = spans
        self.continues = continues

    @property
    def matrix(self) -> Tensor:
        """From the state to u and v of each tracer in turn, `[B, 2L, n]`. It is built only if it is read."""
        if not isinstance(self._matrix, Tensor):
            self._matrix = self._matrix()
        return self._matrix

    def whitened(self) -> tuple[Tensor, Tensor]:
        """Scale the observation so that its noise is standard normal.

        Returns:
            H `[B, 2L, n]` and y `[B, 2L]`, such that `y = H state + unit noise`.
        """
        spread = self.tracer_noise * self.dt**0.5
        if self.weight is None:
            return self.matrix * (self.dt / spread), self.displacement.flatten(1) / spread
        scale = self.weight.repeat_interleave(2, -1) / spread
        return self.matrix * (self.dt * scale[..., None]), self.displacement.flatten(1) * scale

    def __iter__(self) -> Iterator[object]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: int | slice) -> object:
        return tuple(self)[index]

    def _replace(self, **changes: object) -> Self:
        values = {name.removeprefix("_"): value for name, value in vars(self).items()}
        return type(self)(**values | changes)  # type: ignore[arg-type]


class Block:
    """The tensors of several observations, on the run's device. The steps are their first axis."""

    def __init__(
        self, context: Context, basis: Basis, steps: Steps, noise_shape: Sequence[int] | None, purpose: str = STEP_NOISE
    ) -> None:
        def placed(array: np.ndarray, dtype: torch.dtype = context.dtype) -> Tensor:
            return upload(torch.from_numpy(array).transpose(0, 1).contiguous(), context.device, dtype)

        self._basis = basis
        self.positions = placed(steps.places % math.tau)
        self.displacement = placed(steps.moves)
        self.mask = placed(steps.weights > 0, torch.bool)
        is_weighted = context.tracks.sparse or bool(steps.log_jacobian.any())
        self.weight = placed(steps.weights) if is_weighted else None
        self.log_jacobian = placed(steps.log_jacobian, torch.float64) if is_weighted else None
        self.spans = None if steps.spans is None else placed(steps.spans)
        self.continues = None if steps.continues is None else placed(steps.continues, torch.bool)
        self.noise = context.streams.by_step(purpose, noise_shape, steps.first, steps.stop) if noise_shape else None

    @property
    def optional(self) -> list[Tensor | None]:
        """The tensors that may be None, in the order in which `Observation` takes them."""
        return [self.noise, self.weight, self.log_jacobian, self.spans, self.continues]

    @cached_property
    def matrix(self) -> Tensor:
        """The observations' matrices, `[S, B, 2L, n]`."""
        return self._basis.matrix(self.positions) * self.mask.repeat_interleave(2, -1)[..., None]

    def matrix_at(self, index: int) -> Tensor:
        """Give one observation's matrix."""
        return self.matrix[index]


def block_length(context: Context, basis: Basis, noise_shape: Sequence[int] | None) -> int:
    """Count the steps whose observations stay in the processor's cache together."""
    numbers = context.batch * (2 * context.tracks.tracers * basis.size + math.prod(noise_shape or ()))
    return max(_BLOCK_NUMBERS // numbers, 1)


def observations(
    context: Context, basis: Basis, steps: Steps, noise_shape: Sequence[int] | None = None, purpose: str = STEP_NOISE
) -> Iterator[Observation]:
    """Turn steps into observations of a state in `basis`, each with noise of this shape from the stream `purpose`."""
    length = block_length(context, basis, noise_shape)
    for start in range(0, len(steps.lengths), length):
        part = steps.part(start, start + length)
        block = Block(context, basis, part, noise_shape, purpose)
        for index, dt in enumerate(part.lengths.tolist()):
            yield Observation(
                block.positions[index],
                block.displacement[index],
                block.mask[index],
                partial(block.matrix_at, index),
                dt,
                steps.noise,
                *[None if tensor is None else tensor[index] for tensor in block.optional],
            )
