"""The truths and tracks of a twin experiment."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.experiments.problem import Problem
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.paths import has_kernel
from lagtorch.parallel import Progress, map_in_threads
from lagtorch.runtime import Runtime
from lagtorch.tracers.simulate import simulate_seed
from lagtorch.tracers.tracks import Tracks


@dataclass(frozen=True)
class Twin:
    """For each seed, the tracks at every step and the true `states` [B, T, n] at `times`, about 0.1 apart."""

    problem: Problem
    seeds: list[int]
    fingerprints: list[str] = field(repr=False)
    tracks: Tracks
    steps: np.ndarray = field(repr=False)
    states: Tensor = field(repr=False)
    # What filters have learned, by seed and recipe, so that a diagnostic need not learn it again.
    learned: dict[tuple[int, Any], list[LinearModel]] = field(default_factory=dict, repr=False)

    @property
    def basis(self) -> Basis:
        return self.problem.flow.basis

    @property
    def times(self) -> Tensor:
        return self.tracks.times[self.steps]

    @property
    def scored_times(self) -> Tensor:
        return self.tracks.times[self.problem.snapshots]

    def states_at(self, steps: np.ndarray) -> Tensor:
        return self.states[:, np.searchsorted(self.steps, steps)]

    def select(self, seeds: Sequence[int]) -> Self:
        rows = [self.seeds.index(seed) for seed in seeds]
        # A slice shares the tracks' memory.
        runs = slice(rows[0], rows[-1] + 1) if rows == list(range(rows[0], rows[-1] + 1)) else rows
        fingerprints, tracks = [self.fingerprints[row] for row in rows], self.tracks.select(runs)
        return replace(self, seeds=list(seeds), fingerprints=fingerprints, tracks=tracks, states=self.states[runs])


class Diagnostic:
    """Selected like a filter, but the benchmark gives it the `twin`. So it is no filter, and gets no rank."""

    causal = False
    twin: Twin


def simulate_twin(problem: Problem, seeds: Sequence[int], runtime: Runtime, progress: Progress | None = None) -> Twin:
    kept, dt = np.union1d(problem.frames, problem.snapshots), float(problem.dt)
    positions = np.empty((len(seeds), problem.steps + 1, problem.tracers, 2))

    def simulate(run: int, report: Progress) -> np.ndarray:
        states = simulate_seed(problem.flow, seeds[run], dt, float(problem.tracer_noise), positions[run], kept, report)
        if not np.isfinite(states).all():
            when = kept[~np.isfinite(states).all(1)][0] * dt
            raise LagtorchError(
                f"The truth of seed {seeds[run]} blew up by t = {when:g}. Use a smaller dt than {dt:g}."
            )
        return states

    threads = min(runtime.threads, len(seeds)) if has_kernel(problem.flow) else 1
    states = np.stack(map_in_threads(simulate, range(len(seeds)), threads, progress))
    fingerprints = [_fingerprint(states[run], positions[run, kept]) for run in range(len(seeds))]
    tracks = Tracks(np.arange(problem.steps + 1) * dt, positions, problem.tracer_noise)
    return Twin(problem, list(seeds), fingerprints, tracks, kept, torch.from_numpy(states))


def _fingerprint(states: np.ndarray, positions: np.ndarray) -> str:
    """Positions add up every step before them, so those at the kept steps stand for the whole tracks."""
    # A letter comes first so that no spreadsheet takes it for a number.
    return "t" + hashlib.sha256(states.tobytes() + positions.tobytes()).hexdigest()[:15]
