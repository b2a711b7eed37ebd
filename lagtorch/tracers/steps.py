"""From fixes to the steps that a filter takes.

A filter's step is an update on the tracers' displacements, and then a forecast. With a fix at every step of the model,
each displacement is one step. When fixes are further apart, the time between them is cut into several steps. One of
those carries the displacement, as the mean velocity that it measures, and the others carry nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lagtorch.tracers.tracks import SLACK, Tracks, equalise, nearest_image


def equal_steps(duration: float, longest: float) -> tuple[int, float]:
    """Count the fewest equal steps, none longer than `longest`, that fill this `duration`, and give their length."""
    count = max(math.ceil(duration / longest - SLACK), 1)
    return count, float(f"{duration / count:.9g}")  # rounded, so that equal durations share one transition


class Steps(NamedTuple):
    """S consecutive steps, in float64. Whatever belongs to a tracer with no observation is zero.

    In a step of length dt, `moves = velocity(places) dt + noise sqrt(dt) / weights * (a standard normal)`.

    Attributes:
        first: The number of the first step in the record. It selects the filter's noise.
        lengths: Each step's dt, `[S]`.
        places: Where the velocity is measured, `[B, S, L, 2]`.
        moves: The tracers' mean velocity times dt, `[B, S, L, 2]`.
        weights: `[B, S, L]`. It is 1 for an exact displacement over just this step, more for a longer one, and less
            for one between fixes with errors.
        noise: The tracers' diffusion, sigma_x.
        log_jacobian: `[B, S]`. Adding it to the log-density of `moves * weights` gives that of the displacements.
        spans: The time that each displacement took, `[B, S, L]`. It is None unless the schedule `gives_links`.
        continues: Whether each begins at a fix that ended another, `[B, S, L]`, or None in the same way.
    """

    first: int
    lengths: np.ndarray
    places: np.ndarray
    moves: np.ndarray
    weights: np.ndarray
    noise: float
    log_jacobian: np.ndarray
    spans: np.ndarray | None = None
    continues: np.ndarray | None = None

    @property
    def stop(self) -> int:
        """The number of the step after the last."""
        return self.first + len(self.lengths)

    def part(self, start: int, stop: int) -> "Steps":
        """Take the steps from `start` to `stop`, counted from the first of these."""
        some = slice(start, stop)
        arrays = self.places[:, some], self.moves[:, some], self.weights[:, some]
        links = (None if array is None else array[:, some] for array in (self.spans, self.continues))
        return Steps(self.first + start, self.lengths[some], *arrays, self.noise, self.log_jacobian[:, some], *links)


class Schedule:
    """Cuts a record into steps. Its memory follows the number of fixes, since steps are made only when asked for.

    Args:
        tracks: The record.
        longest_step: No step is longer than this.
        halve: Whether to cut each interval of sparse tracks at least in two, so that a displacement meets the state
            of its middle.

    Attributes:
        count: The number of steps.
        dt: The usual length of a step.
        even: Whether all steps have that length.
        gives_links: Set this to have `spans` and `continues` in the steps of fixes that have an error.
    """

    def __init__(self, tracks: Tracks, longest_step: float = math.inf, halve: bool = True) -> None:
        self.tracks = tracks
        self.gives_links = False
        self._adjustments: list[Callable[[Steps], Steps]] = []
        self.fix_times = tracks.fix_times
        self._intervals = equalise(np.diff(self.fix_times))
        fewest = 2 if halve and tracks.sparse else 1
        parts = np.ceil(self._intervals / longest_step - SLACK).astype(int).clip(min=fewest)
        self._divide(self.fix_times, self._intervals, parts)
        # For each interval between fixes: the number of its first step, and of the one that begins at its middle.
        self._firsts = self._offsets
        self._middles = self._firsts[:-1] + parts // 2
        self._is_cut = parts > 1
        # Plain tracks have an exact fix of every tracer at every step, and their steps are made in a quicker way.
        self._is_plain = self.count == tracks.steps == len(parts) and tracks.is_complete and not tracks.error

    def _divide(self, edges: np.ndarray, lengths: np.ndarray, parts: np.ndarray) -> None:
        """Cut the time from each of the `edges` to the next, which is `lengths`, into `parts` equal steps."""
        self._edges = edges
        self._offsets = np.concatenate([[0], parts.cumsum()])
        self._lengths = equalise(lengths / parts)
        self._slack = SLACK * self._lengths.min()
        self.count = int(self._offsets[-1])
        self.even = bool(np.ptp(self._lengths) == 0)
        self.dt = float(self._lengths[0] if self.even else np.median(self._lengths))

    def adjust(self, adjustment: Callable[[Steps], Steps]) -> None:
        """Pass all observed steps through this function, which may give their observations another noise."""
        self._adjustments.append(adjustment)

    def add_stops(self, stops: np.ndarray) -> None:
        """End a step at these times too. Only a smoother may, since a step can then carry a later displacement."""
        times = self.times()
        missing = stops[stops - times[self.steps_at(stops)] > self._slack]
        if len(missing):
            self._is_plain = False
            edges = np.union1d(times, missing)
            self._firsts = np.searchsorted(edges, times[self._firsts])
            self._middles = np.searchsorted(edges, times[self._middles])
            self._divide(edges, np.diff(edges), np.ones(len(edges) - 1, int))

    def _edges_before(self, start: int, stop: int) -> np.ndarray:
        """For each step from `start` to `stop`, find the last edge at or before its beginning."""
        return np.searchsorted(self._offsets, np.arange(start, stop), side="right") - 1

    def times(self) -> np.ndarray:
        """Give the time at which each step begins, and then the end of the last: `[count + 1]`."""
        edge = self._edges_before(0, self.count)
        starts = self._edges[edge] + (np.arange(self.count) - self._offsets[edge]) * self._lengths[edge]
        return np.append(starts, self._edges[-1])

    def steps_at(self, times: np.ndarray) -> np.ndarray:
        """Count the steps that have ended by each of these times."""
        later = times + self._slack
        edge = (np.searchsorted(self._edges, later, side="right") - 1).clip(0, len(self._lengths) - 1)
        within = ((later - self._edges[edge]) / self._lengths[edge]).astype(int)
        return np.minimum(self._offsets[edge] + within, self.count)

    def last_fix(self, time: float) -> tuple[int, float]:
        """Find the last time of a fix up to `time`. Returns the steps taken by then, and the time that is left."""
        index = int(np.searchsorted(self.fix_times, time + self._slack, side="right")) - 1
        left = time - self.fix_times[index]
        return int(self._firsts[index]), float(left) if left > self._slack else 0.0

    def without_data(self, first: int, duration: float) -> Steps:
        """Make steps of about the usual length that last `duration` and carry no observation, for a forecast."""
        return self._empty(first, np.full(*equal_steps(duration, self.dt)))

    def _empty(self, first: int, lengths: np.ndarray) -> Steps:
        shape = self.tracks.batch, len(lengths), self.tracks.tracers
        places, moves, weights, log_jacobian = map(np.zeros, [(*shape, 2), (*shape, 2), shape, shape[:2]])
        links = (np.zeros(shape), np.zeros(shape, bool)) if self.gives_links else (None, None)
        return Steps(first, lengths, places, moves, weights, self.tracks.noise, log_jacobian, *links)

    def steps(self, start: int, stop: int) -> Steps:
        """Make the steps from `start` to `stop`."""
        lengths = self._lengths[self._edges_before(start, stop)]
        steps = self._plain_steps(start, lengths) if self._is_plain else self._general_steps(start, lengths)
        for adjustment in self._adjustments:
            steps = adjustment(steps)
        return steps

    def _plain_steps(self, first: int, lengths: np.ndarray) -> Steps:
        tracks = self.tracks
        fixes = tracks.positions.numpy()[:, first : first + len(lengths) + 1]
        origins = fixes[:, :-1]
        moves = fixes[:, 1:] - origins
        if tracks.wrapped:
            moves = nearest_image(moves)
        places = origins + moves / 2 if tracks.midpoint or tracks.sparse else origins
        return Steps(first, lengths, places, moves, np.ones(moves.shape[:3]), tracks.noise, np.zeros(moves.shape[:2]))

    def _general_steps(self, first: int, lengths: np.ndarray) -> Steps:
        """Put each displacement that ends in the intervals of these steps into the step that carries it."""
        steps = self._empty(first, lengths)
        earliest = int(np.searchsorted(self._firsts, first, side="right")) - 1
        intervals = np.arange(earliest, min(int(np.searchsorted(self._firsts, steps.stop)), len(self._intervals)))
        tracks = self.tracks
        rows = tracks.fix_rows[intervals + 1]
        origins, moves, spans, variance = (tensor.numpy() for tensor in tracks.displacements_at(rows))
        # A displacement that began before its last interval is used as early as it may be without looking ahead.
        is_bridged = spans > self._intervals[intervals, None] * (1 + SLACK)
        carrier = np.where(is_bridged, self._firsts[intervals, None], self._middles[intervals, None])
        is_halfway = is_bridged | self._is_cut[intervals, None] | tracks.midpoint | tracks.sparse
        places = origins + moves / 2 * is_halfway[..., None]

        found = np.nonzero((spans > 0) & (carrier >= steps.first) & (carrier < steps.stop))
        runs, _, tracers = found
        offsets = carrier[found] - steps.first
        dt = steps.lengths[offsets]
        relative_variance = variance[found] / (tracks.noise**2 * dt)
        steps.places[runs, offsets, tracers] = places[found]
        steps.moves[runs, offsets, tracers] = moves[found] * (dt / spans[found])[:, None]
        steps.weights[runs, offsets, tracers] = spans[found] / dt / np.sqrt(relative_variance)
        np.subtract.at(steps.log_jacobian, (runs, offsets), np.log(relative_variance))
        if steps.spans is not None and steps.continues is not None:
            steps.spans[runs, offsets, tracers] = spans[found]
            steps.continues[runs, offsets, tracers] = tracks.continues_at(rows)[found]
        return steps
