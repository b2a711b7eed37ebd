"""Tracks on the periodic square."""

import copy
import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.tracers.links import TOO_FAR, link_fixes

Numbers = ArrayLike | Tensor
Offsets = TypeVar("Offsets", np.ndarray, Tensor)

SLACK = 1e-6  # of a step: times that differ by less are the same
_SHARED_ERROR_MATTERS = 4  # a warning names a better interval between fixes if that is this many times longer


def as_numbers(name: str, values: Numbers) -> Tensor:
    """Convert to a float64 CPU tensor, on the same memory where that is possible. `name` is for the message."""
    if isinstance(values, Tensor):
        if values.requires_grad and torch.is_grad_enabled():
            warnings.warn(
                f"No gradient reaches {name}, which lagtorch takes as data. Pass {name}.detach() to say so.",
                stacklevel=2,
            )
        return values.detach().to("cpu", torch.float64)
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        return torch.from_numpy(np.require(values, np.float64, ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise LagtorchError(f"{name} must be an array of numbers: {error}.") from None


def equalise(lengths: np.ndarray) -> np.ndarray:
    """Make lengths of time that differ only by rounding exactly equal, so that one transition serves them all."""
    if np.ptp(lengths) > 1e-7 * lengths[0]:
        return lengths
    return np.full(len(lengths), float(f"{lengths.mean():.14g}"))


def nearest_image(offsets: Offsets) -> Offsets:
    """Give the shortest of the offsets that are the same on the periodic square."""
    return offsets - math.tau * (offsets / math.tau).round()


class Displacements(NamedTuple):
    """How each tracer moved since its previous fix, for S times. Everything is zero where there is no displacement.

    Attributes:
        origins: The previous fix, `[B, S, L, 2]`.
        moves: The new fix less the previous one, `[B, S, L, 2]`.
        spans: The time between the two, `[B, S, L]`.
        variance: Of each component of a move, from the tracer's noise and both fixes' errors, `[B, S, L]`.
    """

    origins: Tensor
    moves: Tensor
    spans: Tensor
    variance: Tensor


class Tracks:
    """Where L tracers were seen at T times, for a batch of B runs that share the times.

    A known position is a *fix*. Filters use the displacement between each fix and the same tracer's previous one, so
    every tracer may have a clock of its own, with NaN between its fixes. Tracks stay on the CPU in float64, since
    short steps are small differences of large positions. They are data: no gradient reaches them, and a tensor that
    asks for one gets a warning.

    Args:
        times: Increasing times, `[T]`.
        positions: `[B, T, L, 2]` or `[T, L, 2]`, in NumPy or torch. NaN marks a missing fix.
        noise: The tracers' own diffusion, sigma_x, in length per square root of time.
        mask: `[B, T, L]` or `[T, L]`. False marks a missing fix.
        midpoint: Whether a displacement measures the velocity halfway along it, and not at its start.
        error: The standard deviation of each coordinate of a fix.
        identities: Whole numbers, `[B, T, L]` or `[T, L]`. Where they change, a new tracer has taken over the
            column, and it is never joined to the one before.
        wrapped: Whether the positions are folded into the square, so that a move goes to the nearest image. By
            default they are taken as folded if they all fit into one square.
        sparse: Whether the flow changes between fixes. A displacement then measures the velocity at its middle, in
            space and in time. By default this holds if there is an `error`, or if most fixes follow a NaN.
        max_gap: The longest time over which two fixes are joined. By default it is eight of the tracer's usual
            intervals. `unused` counts the displacements that are left out for it.

    Attributes:
        lengths: The time from each row to the next, `[T - 1]`.
        fix_rows: The rows at which a fix may arrive, with the first and the last.
        model_dt: The step of the model that made simulated tracks, and otherwise None.
    """

    def __init__(
        self,
        times: Numbers,
        positions: Numbers,
        noise: float = 0.25,
        mask: Numbers | None = None,
        midpoint: bool = False,
        error: float = 0.0,
        *,
        identities: Numbers | None = None,
        wrapped: bool | None = None,
        sparse: bool | None = None,
        max_gap: float | None = None,
    ) -> None:
        require_positive("The tracer noise", noise)
        require_positive("The fixes' error", error, or_zero=True)
        if max_gap is not None:
            require_positive("max_gap", max_gap)
        self.noise = float(noise)
        self.error = float(error)
        self.midpoint = bool(midpoint)
        self.max_gap = max_gap
        self.model_dt: float | None = None
        self.times = _checked_times(times)
        self.lengths = equalise(np.diff(self.times.numpy()))

        given = _checked_positions(positions, len(self.times))
        if mask is not None:
            given = given.where(_for_each_fix("mask", mask, given).bool()[..., None], math.nan)
        self.identities = None if identities is None else _for_each_fix("identities", identities, given).int()
        self.positions = given.reshape(-1, *given.shape[-3:]).contiguous()
        self.wrapped = self._fit_one_square() if wrapped is None else wrapped
        self.sparse = (self.error > 0 or self._have_own_clocks()) if sparse is None else sparse
        self.fix_rows = self._find_fix_rows()

    @property
    def _shape(self) -> torch.Size:
        return self.positions.shape

    @property
    def batch(self) -> int:
        """The number of runs, B."""
        return self._shape[0]

    @property
    def steps(self) -> int:
        """The number of intervals between the times, T - 1."""
        return len(self.times) - 1

    @property
    def tracers(self) -> int:
        """The number of tracers, L."""
        return self._shape[2]

    @cached_property
    def even(self) -> bool:
        """Whether the times are evenly spaced."""
        return bool(np.ptp(self.lengths) == 0)

    @property
    def dt(self) -> float:
        """The usual time from one row to the next."""
        return float(self.lengths[0] if self.even else np.median(self.lengths))

    @property
    def fix_times(self) -> np.ndarray:
        """The times of the `fix_rows`."""
        return self.times.numpy()[self.fix_rows]

    @property
    def fix_interval(self) -> float:
        """The usual time from one of the `fix_times` to the next."""
        return float(np.median(np.diff(self.fix_times)))

    @property
    def unused(self) -> int:
        """How many displacements are left out because their fixes are more than `max_gap` apart."""
        return 0 if self._links is None else int(np.count_nonzero(self._links == TOO_FAR))

    def __repr__(self) -> str:
        return f"Tracks(batch={self.batch}, steps={self.steps}, tracers={self.tracers}, noise={self.noise})"

    def replace(self, **attributes: object) -> Self:
        """Make a copy with other attributes, such as `noise` or `error`. It shares the arrays that are not replaced."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        if {"positions", "identities", "max_gap"} & attributes.keys():
            vars(changed).pop("_links", None)
        return changed

    def select(self, runs: slice | list[int]) -> Self:
        """Take some runs of the batch."""
        identities = None if self.identities is None else self.identities[runs]
        return self.replace(positions=self.positions[runs].contiguous(), identities=identities)

    @staticmethod
    def join(parts: Sequence["Tracks"]) -> "Tracks":
        """Make one batch of tracks that share their times and settings. It undoes `select`."""
        if len(parts) == 1:
            return parts[0]
        identities = [part.identities for part in parts if part.identities is not None]
        positions = torch.cat([part.positions for part in parts])
        return parts[0].replace(positions=positions, identities=torch.cat(identities) if identities else None)

    def every(self, stride: int, midpoint: bool | None = None) -> "Tracks":
        """Keep every `stride`-th row of the tracks. `midpoint` replaces the tracks' own setting, unless it is None."""
        require_count("stride", stride)
        kept = Tracks(
            self.times[::stride],
            self.positions[:, ::stride],
            self.noise,
            midpoint=self.midpoint if midpoint is None else midpoint,
            error=self.error,
            identities=None if self.identities is None else self.identities[:, ::stride],
            wrapped=self.wrapped,
            sparse=self.sparse,
            max_gap=self.max_gap and self.max_gap * stride,
        )
        if len(self.fix_rows) == len(self.times):
            kept.fix_rows = np.arange(len(kept.times))
        kept.model_dt = self.model_dt
        return kept

    def thinned(self, interval: float, midpoint: bool | None = None) -> "Tracks":
        """Keep fixes about `interval` apart. Tracers on clocks of their own keep all, as a stride would miss theirs."""
        stride = min(max(round(interval / self.dt), 1), self.steps)
        if stride == 1 or (self.model_dt is None and self._have_own_clocks()):
            return self if midpoint is None else self.replace(midpoint=midpoint)
        return self.every(stride, midpoint)

    def steps_at(self, times: Numbers) -> np.ndarray:
        """Find the last row at or before each of these times."""
        later = np.asarray(times) + SLACK * self.lengths.min()
        return np.searchsorted(self.times.numpy(), later, side="right") - 1

    def displacements(self, start: int, stop: int) -> Displacements:
        """Compute the displacements that end at the rows from `start + 1` to `stop`."""
        return self.displacements_at(np.arange(start, min(stop, self.steps)) + 1)

    def displacements_at(self, rows: np.ndarray) -> Displacements:
        """Compute the displacements that end at these rows, none of which is the first."""
        positions = self.positions.numpy()
        ends = positions.take(rows, 1)
        spans = np.broadcast_to(self.lengths[rows - 1, None], ends.shape[:-1]).copy()
        if self._links is None:
            origins = positions.take(rows - 1, 1)
            moves = ends - origins
        else:
            joined = self._links[:, rows] >= 0
            earlier = self._links[:, rows].clip(min=0)
            times = self.times.numpy()
            # Neighbouring rows keep their entry of `lengths`, which is free of rounding.
            spans = np.where(earlier < rows[:, None] - 1, times[rows, None] - times[earlier], spans) * joined
            origins = np.where(joined[..., None], np.take_along_axis(positions, earlier[..., None], 1), 0)
            moves = np.where(joined[..., None], ends - origins, 0)
        if self.wrapped:
            moves = nearest_image(moves)
        variance = self.noise**2 * spans + 2 * self.error**2 * (spans > 0)
        return Displacements(*map(torch.from_numpy, (origins, moves, spans, variance)))

    def continues_at(self, rows: np.ndarray) -> np.ndarray:
        """Say which displacements that end at these rows begin at a fix that ended another: `[B, S, L]`."""
        if self._links is None:
            return np.broadcast_to((rows > 1)[:, None], (self.batch, len(rows), self.tracers))
        earlier = self._links[:, rows]
        return (earlier >= 0) & (np.take_along_axis(self._links, earlier.clip(min=0), 1) >= 0)

    def moves(self, start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        """Give the displacements that end at the rows from `start + 1` to `stop`, with their places.

        Returns:
            Where each one measures the velocity `[B, S, L, 2]`, the moves `[B, S, L, 2]`, and whether there is one
            `[B, S, L]`.
        """
        origins, moves, spans, _ = self.displacements(start, stop)
        places = origins + moves / 2 if self.midpoint or self.sparse else origins
        return places, moves, spans > 0

    @property
    def is_complete(self) -> bool:
        """Whether every tracer is there from the first time to the last, with no fix missing."""
        return self._links is None

    def _present(self) -> np.ndarray:
        positions = self.positions.numpy()
        return np.isfinite(positions[..., 0]) & np.isfinite(positions[..., 1])

    @cached_property
    def _links(self) -> np.ndarray | None:
        """The row of the fix that each fix is joined to, `[B, T, L]`. None if it is always the row before."""
        present = self._present()
        if present.all() and self.identities is None and (self.max_gap or math.inf) >= self.lengths.max():
            return None
        identities = None if self.identities is None else self.identities.numpy()
        return link_fixes(self.times.numpy(), present, identities, self.max_gap)

    def _fit_one_square(self) -> bool:
        side = math.tau + 12 * self.error + 1e-5  # a fix's error may have been added after the folding
        coordinates = self.positions.numpy().reshape(-1, 2).T
        return not any(np.fmax.reduce(values) - np.fmin.reduce(values) > side for values in coordinates)

    def _have_own_clocks(self) -> bool:
        """Whether most fixes follow a row in which their tracer has none."""
        present = self._present()
        after_a_fix = np.count_nonzero(present[:, 1:] & present[:, :-1])
        return bool(2 * after_a_fix < np.count_nonzero(present[:, 1:]))

    def _find_fix_rows(self) -> np.ndarray:
        """Where most rows are empty, they are only a clock, and filters need not stop at them."""
        if self.sparse:
            rows = np.flatnonzero(self._present().any((0, 2)))
            if 2 * len(rows) <= len(self.times) + 1:
                return np.union1d(rows, [0, self.steps])
        return np.arange(len(self.times))


def warn_of_waste(tracks: Tracks) -> None:
    """Warn of fixes that filters cannot use, or that are so close together that filters make little of them."""
    if tracks.unused:
        warnings.warn(
            f"{tracks.unused:,} displacement(s) are not used, because their two fixes are too far apart in time to "
            "measure a velocity. To join them, give Tracks a larger max_gap.",
            stacklevel=2,
        )
    # Over this time, the diffusion adds as much variance to a displacement as the errors of its two fixes.
    balanced = 2 * (tracks.error / tracks.noise) ** 2
    if balanced > _SHARED_ERROR_MATTERS * tracks.fix_interval:
        warnings.warn(
            f"The fixes' error of {tracks.error:g} outweighs the tracers' diffusion between two fixes. Successive "
            "displacements share that error. An ensemble filter with the option shared_error=true allows for it. "
            f"Any other filter takes them as independent, and would do better with fixes about {balanced:.2g} apart: "
            "set fix_interval, or thin the tracks with `every`.",
            stacklevel=2,
        )


def _checked_times(times: Numbers) -> Tensor:
    values = as_numbers("times", times)
    if values.ndim != 1 or len(values) < 2 or not (values.isfinite().all() and (values.diff() > 0).all()):
        raise LagtorchError("times must be two or more finite numbers that increase.")
    return values


def _checked_positions(positions: Numbers, times: int) -> Tensor:
    values = as_numbers("positions", positions)
    if values.ndim not in (3, 4) or values.shape[-3] != times or values.shape[-1] != 2 or not values.numel():
        raise LagtorchError(
            f"positions must be [times, tracers, 2] or [batch, times, tracers, 2] with {times} times, "
            f"not {list(values.shape)}."
        )
    return values


def _for_each_fix(name: str, values: Numbers, positions: Tensor) -> Tensor:
    """Check an array that has an entry for each fix, and give it the batch axis: `[B, T, L]`."""
    entries = values if isinstance(values, Tensor) else as_numbers(name, values)
    if entries.shape not in (positions.shape[:-1], positions.shape[-3:-1]):
        raise LagtorchError(f"{name} must be {list(positions.shape[:-1])}, not {list(entries.shape)}.")
    return entries.cpu().expand(positions.shape[:-1]).reshape(-1, *positions.shape[-3:-1])
