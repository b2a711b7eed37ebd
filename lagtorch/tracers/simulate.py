"""One seed's truth, the tracers that drift in it, and the fixes that are taken of them."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from lagtorch.config.settings import ScenarioSettings
from lagtorch.flows.base import Flow
from lagtorch.flows.paths import keep_states, path_chunks
from lagtorch.kernels.noise import noise_buffer, normal
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.truth import tracer_steps
from lagtorch.parallel import Progress
from lagtorch.streams import stream_key
from lagtorch.tracers.release import Release, draw_generations

_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, kw_only=True)
class Scenario(ScenarioSettings):
    """The settings of how a flow is observed, with their times counted in the model's steps.

    Attributes:
        release: Where the tracers start, with any table read and checked.
        steps: The number of the model's steps in the record.
        stride: The number of steps from one fix to the next.
    """

    release: Release  # type: ignore[assignment]
    steps: int
    stride: int

    @property
    def fix_steps(self) -> np.ndarray:
        """The steps at which fixes are taken."""
        return np.arange(0, self.steps + 1, self.stride)


class Truth(NamedTuple):
    """What really happened, at K chosen steps.

    Attributes:
        states: The flow's coefficients, `[K, n]`.
        positions: The tracers' unwrapped positions, `[K, L, 2]`.
        identities: For each fix, how many tracers its column has had before, `[T, L]`. None if all live for ever.
    """

    states: np.ndarray
    positions: np.ndarray
    identities: np.ndarray | None


def truth_key(seed: int, record: str = "") -> np.uint64:
    """Give the stream that drives a seed's flow. Each name of a `record` has a truth of its own."""
    return stream_key(seed, f"{record}truth")


def simulate_seed(
    flow: Flow, scenario: Scenario, seed: int, record: str, fixes: np.ndarray, kept: np.ndarray, progress: Progress
) -> Truth:
    """Run the flow, carry the tracers through it, and take their fixes.

    Args:
        flow: The true equations.
        scenario: How the tracers are released and observed.
        seed: Fixes all the noise.
        record: Names the record: empty for the one that is scored.
        fixes: `[T, L, 2]`, which is filled with the fixes. They are not folded into the square, and a lost one is NaN.
        kept: The increasing steps at which the truth is wanted, `[K]`. They may go beyond the last fix.
        progress: Is told the share of the work that is done.
    """
    tracers = _Tracers(flow, scenario, seed, record)
    states = np.empty((len(kept), flow.basis.size))
    positions = np.empty((len(kept), *fixes.shape[1:]))
    fix_steps = scenario.fix_steps
    steps = max(scenario.steps, int(kept[-1]))
    for start, path in path_chunks(flow, truth_key(seed, record), steps, scenario.dt):
        carried = tracers.carry(start, path)
        keep_states(states, kept, start, path[:, Layout(flow.basis.size).used])
        keep_states(positions, kept, start, carried)
        keep_states(fixes, fix_steps, start, carried)
        progress((start + len(path) - 1) / steps)
    _spoil(fixes, scenario, stream_key(seed, f"{record}fix error"), stream_key(seed, f"{record}fix loss"))
    return Truth(states, positions, tracers.generations)


def _spoil(fixes: np.ndarray, scenario: Scenario, error_key: np.uint64, loss_key: np.uint64) -> None:
    """Add the fixes' errors, and lose some of them."""
    tracers = fixes.shape[1]
    for start in range(0, len(fixes), _ROWS_AT_ONCE):
        some = fixes[start : start + _ROWS_AT_ONCE]
        stop = start + len(some)
        if scenario.fix_error:
            some += scenario.fix_error * normal(error_key, start, stop, 2 * tracers).reshape(some.shape)
        if scenario.fix_loss:
            some[ndtr(normal(loss_key, start, stop, tracers)) < scenario.fix_loss] = math.nan


class _Tracers:
    """The tracers of one seed, as they move through the chunks of a path."""

    def __init__(self, flow: Flow, scenario: Scenario, seed: int, record: str) -> None:
        self.flow = flow
        self.scenario = scenario
        self.count = scenario.release.tracers
        self.noise_key = stream_key(seed, f"{record}tracers")
        self.release_key = stream_key(seed, f"{record}release")
        self.places = scenario.release.places(self.release_key, 0)
        self.observer = flow.basis.observer(self.count)
        self.generations = None
        self.replacement_steps = np.zeros(0, int)
        if scenario.lifetime is not None:
            intervals = scenario.lifetime / (scenario.stride * scenario.dt)
            key = stream_key(seed, f"{record}lifetime")
            self.generations = draw_generations(key, self.count, len(scenario.fix_steps), intervals)
            self.replacement_steps = scenario.fix_steps[1:][np.diff(self.generations, axis=0).any(1)]

    def carry(self, start: int, path: np.ndarray) -> np.ndarray:
        """Give the positions `[S + 1, L, 2]` along the padded states `path`, the first of which is at step `start`."""
        positions = np.empty((len(path), self.count, 2))
        positions[0] = self.places
        offsets = self.replacement_steps - start
        offsets = offsets[(offsets > 0) & (offsets < len(path))]
        advect = self._advect_by_heun if self.flow.protocol.tracer_scheme == "heun" else self._advect_by_euler
        for first, last in pairwise(np.union1d(offsets, [0, len(path) - 1]).tolist()):
            advect(positions[first : last + 1], path[first : last + 1], start + first)
            if last in offsets:
                self._replace(positions[last], (start + last) // self.scenario.stride)
        self.places = positions[-1]
        return positions

    def _replace(self, places: np.ndarray, row: int) -> None:
        """Release the tracers that are new at this row of the fixes, in `places` `[L, 2]`."""
        assert self.generations is not None
        for tracer in np.flatnonzero(self.generations[row] != self.generations[row - 1]):
            places[tracer] = self.scenario.release.places(self.release_key, int(self.generations[row, tracer]))[tracer]

    def _advect_by_euler(self, positions: np.ndarray, path: np.ndarray, start: int) -> None:
        scenario = self.scenario
        noise = noise_buffer(2 * self.count)
        tracer_steps(positions, path, self.observer, start, scenario.dt, scenario.tracer_noise, noise, self.noise_key)

    def _advect_by_heun(self, positions: np.ndarray, path: np.ndarray, start: int) -> None:
        basis = self.flow.basis
        dt = self.scenario.dt
        places = torch.from_numpy(positions)
        states = torch.from_numpy(path[:, Layout(basis.size).used])
        draws = normal(self.noise_key, start, start + len(path) - 1, 2 * self.count).astype(float)
        kicks = self.scenario.tracer_noise * math.sqrt(dt) * torch.from_numpy(draws).unflatten(1, (-1, 2))
        for step, kick in enumerate(kicks):
            before = basis.velocity(states[step], places[step])
            after = basis.velocity(states[step + 1], places[step] + dt * before + kick)
            places[step + 1] = places[step] + dt / 2 * (before + after) + kick
