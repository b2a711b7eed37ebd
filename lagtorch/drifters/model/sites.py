"""Where and when the flow is wanted: at scattered sites, or at the same places again and again."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.bands import BandModel, Entries, decay

_PAIRS_AT_ONCE = 32_768  # of a site and a step; this keeps the work in the processor's cache

# Given the times [T] by which steps must have ended: the weights [M, 2, T] of the steps, or [M, 2, 1] for all times.
Weights = Callable[[np.ndarray], Tensor]


class Sites(ABC):
    """N sites. Each is the mean velocity at a place over a span of time, which is 0 for an instant."""

    rows: np.ndarray  # [N] where the sites stand among those from which they were taken

    def __len__(self) -> int:
        return len(self.rows)

    @abstractmethod
    def table(self) -> np.ndarray:
        """Return the rows `[N, 4]` of x, y, time and span."""

    @abstractmethod
    def within(self, low: np.ndarray, high: np.ndarray) -> "Sites":
        """Take the sites strictly between two corners `[3]` in (x, y, time)."""

    @abstractmethod
    def covariances(self, model: BandModel, steps: np.ndarray, dtype: torch.dtype) -> Iterator[tuple[Tensor, Entries]]:
        """Yield the indices `[n]` of a few sites at a time, and the covariance `[M, n]` of sites `[M, 4]` with them."""

    @abstractmethod
    def weighted_sum(self, model: BandModel, steps: np.ndarray, weights: Weights, dtype: torch.dtype) -> np.ndarray:
        """Return the sum `[N, 2]`, over sites `[M, 4]`, of the covariance with each of them times its weight."""


@dataclass(frozen=True)
class Scatter(Sites):
    """Sites that each have a place and a time of their own."""

    by_time: np.ndarray  # [N, 4]
    rows: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Scatter":
        """Take rows `[N, 4]` of x, y, time and span, in any order."""
        order = np.argsort(table[:, 2], kind="stable")
        return cls(np.asfortranarray(table[order]), order)

    def table(self) -> np.ndarray:
        return self.by_time

    def within(self, low: np.ndarray, high: np.ndarray) -> "Scatter":
        during = _between(self.by_time[:, 2], low[2], high[2])
        inside = during[_in_box(self.by_time[during, :2], low, high)]
        return Scatter(self.by_time[inside], self.rows[inside])

    def covariances(self, model: BandModel, steps: np.ndarray, dtype: torch.dtype) -> Iterator[tuple[Tensor, Entries]]:
        origin = steps[0] * [1, 1, 1, 0]
        given = torch.from_numpy(steps - origin).to(dtype)
        wanted = torch.from_numpy(self.by_time - origin).to(dtype)
        for some in torch.arange(len(self)).split(_PAIRS_AT_ONCE // len(steps) + 1):
            yield some, model.flow_covariance(given[:, None], wanted[None, some])

    def weighted_sum(self, model: BandModel, steps: np.ndarray, weights: Weights, dtype: torch.dtype) -> np.ndarray:
        ends = known_by(self.by_time)
        sums = []
        for some, (uu, uv, vu, vv) in self.covariances(model, steps, dtype):
            on_u, on_v = weights(ends[some.numpy()]).unbind(dim=1)
            sums.append(torch.stack([(on_u * uu + on_v * vu).sum(dim=0), (on_u * uv + on_v * vv).sum(dim=0)], dim=1))
        return torch.cat(sums).numpy()


@dataclass(frozen=True)
class Frames(Sites):
    """P places at each of T instants, with the places running fastest.

    A band's covariance is a function of place times a function of time. Each is computed once, and matrix products
    combine them. That is about ten times as fast as treating the sites one by one.
    """

    places: np.ndarray  # [P, 2]
    times: np.ndarray  # [T] in rising order
    rows: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, times: np.ndarray) -> "Frames":
        """Take places `[P, 2]` and rising times `[T]`."""
        return cls(places, times, np.arange(len(places) * len(times)))

    def table(self) -> np.ndarray:
        times = np.repeat(self.times, len(self.places))
        return np.column_stack([np.tile(self.places, (len(self.times), 1)), times, np.zeros_like(times)])

    def within(self, low: np.ndarray, high: np.ndarray) -> "Frames":
        during = _between(self.times, low[2], high[2])
        inside = np.flatnonzero(_in_box(self.places, low, high))
        rows = self.rows[(during[:, None] * len(self.places) + inside).ravel()]
        return Frames(self.places[inside], self.times[during], rows)

    def covariances(self, model: BandModel, steps: np.ndarray, dtype: torch.dtype) -> Iterator[tuple[Tensor, Entries]]:
        index = torch.arange(len(self)).view(len(self.times), -1)
        for times in torch.arange(len(self.times)).split(32):
            straight, turned = (part.mT for part in _in_time(model, steps, self.times[times.numpy()], dtype))
            for places in torch.arange(len(self.places)).split(4 * _PAIRS_AT_ONCE // (len(steps) * len(times)) + 1):
                level, strain, stretching, shearing = _in_space(model, steps, self.places[places.numpy()], dtype)
                even = straight @ level
                odd = turned @ level
                strain = straight @ strain
                stretching = strain * stretching
                shearing = strain * shearing
                entries = (even + stretching, shearing + odd, shearing - odd, even - stretching)
                yield index[times][:, places].flatten(), Entries(*(entry.flatten(1) for entry in entries))

    def weighted_sum(self, model: BandModel, steps: np.ndarray, weights: Weights, dtype: torch.dtype) -> np.ndarray:
        all_weights = weights(self.times).to(dtype)
        total = torch.zeros(2 * len(self.times), len(self.places), dtype=dtype)
        for first in range(0, len(steps), 64):
            some = slice(first, first + 64)
            straight, turned = _in_time(model, steps[some], self.times, dtype)
            on_u, on_v = all_weights[some, :, None].unbind(dim=1)
            # The factors [2 T, 64 B] of the identity's part of the covariance, and of the two parts of S.
            on_level, on_stretching, on_shearing = (
                torch.cat(components, dim=-1).flatten(0, 1).T
                for components in (
                    (straight * on_u - turned * on_v, straight * on_v + turned * on_u),
                    (straight * on_u, -straight * on_v),
                    (straight * on_v, straight * on_u),
                )
            )
            for start in range(0, len(self.places), 128):
                places = slice(start, start + 128)
                level, strain, stretching, shearing = _in_space(model, steps[some], self.places[places], dtype)
                total[:, places].addmm_(on_level, level.flatten(0, 1))
                total[:, places].addmm_(on_stretching, (strain * stretching).flatten(0, 1))
                total[:, places].addmm_(on_shearing, (strain * shearing).flatten(0, 1))
        return total.view(2, -1).T.double().numpy()


@dataclass(frozen=True)
class Joined(Sites):
    """Several sets of sites, one after the other, so that one pass over the record serves them all."""

    parts: tuple[Sites, ...]
    rows: np.ndarray

    @classmethod
    def of(cls, first: Frames, second: Scatter) -> "Joined":
        """Number the rows of the second set after those of the first."""
        return cls._join([first, replace(second, rows=second.rows + len(first))])

    @classmethod
    def _join(cls, parts: list[Sites]) -> "Joined":
        return cls(tuple(part for part in parts if len(part)), np.concatenate([part.rows for part in parts]))

    def table(self) -> np.ndarray:
        return np.concatenate([part.table() for part in self.parts])

    def within(self, low: np.ndarray, high: np.ndarray) -> "Joined":
        return self._join([part.within(low, high) for part in self.parts])

    def covariances(self, model: BandModel, steps: np.ndarray, dtype: torch.dtype) -> Iterator[tuple[Tensor, Entries]]:
        before = 0
        for part in self.parts:
            for some, entries in part.covariances(model, steps, dtype):
                yield before + some, entries
            before += len(part)

    def weighted_sum(self, model: BandModel, steps: np.ndarray, weights: Weights, dtype: torch.dtype) -> np.ndarray:
        return np.concatenate([part.weighted_sum(model, steps, weights, dtype) for part in self.parts])


def known_by(table: np.ndarray) -> np.ndarray:
    """Return the times `[N]` at which sites `[N, 4]` end. A filter may use the steps that have ended by then."""
    return table[:, 2] + table[:, 3] / 2 * (1 + 1e-6)


def _between(rising: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.arange(np.searchsorted(rising, low, side="right"), np.searchsorted(rising, high))


def _in_box(places: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.all((places > low[:2]) & (places < high[:2]), axis=1)


def _in_time(model: BandModel, steps: np.ndarray, times: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The part `[M, B, T]` of each band's covariance that depends on time, times the cosine and sine of its turn."""
    lag = torch.from_numpy(times - steps[:, 2, None])[:, None]
    size = model.variance[:, None] * decay((model.age(lag) / -model.age(model.time_scale)[:, None]).to(dtype))
    turning = slice(-len(model.frequency), None)
    size[:, turning] *= model.response(torch.from_numpy(steps[:, 3])).T[..., None]
    turned = torch.zeros_like(size)
    turned[:, turning] = size[:, turning] * (model.frequency[:, None] * lag).sin()
    size[:, turning] *= (model.frequency[:, None] * lag).cos()
    return size.to(dtype), turned.to(dtype)


def _in_space(model: BandModel, steps: np.ndarray, places: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The factors `[M, B, P]` of the identity and of S in each band's covariance, and the entries `[M, 1, P]` of S."""
    x, y = (torch.from_numpy(places[:, axis] - steps[:, axis, None, None]).to(dtype) for axis in range(2))
    sharpness = (0.5 / model.length**2)[:, None].to(dtype)
    exponent = -sharpness * (x * x + y * y)
    level = 1 + exponent
    bell = decay(exponent)
    level *= bell
    bell *= (1 - 2 * model.divergent_share[:, None]).to(dtype) * sharpness
    return level, bell, x * x - y * y, 2 * x * y
