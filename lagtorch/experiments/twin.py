"""The truths and tracks of a twin experiment."""

import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.truth_cache import Arrays, TruthCache
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.limits import require_memory
from lagtorch.parallel import Progress, map_in_threads
from lagtorch.runtime import Runtime
from lagtorch.tracers.links import LONGEST_GAP
from lagtorch.tracers.simulate import simulate_seed
from lagtorch.tracers.tracks import Tracks, warn_of_waste

_TRAINING_RECORD = "training/"


@dataclass(frozen=True)
class Twin:
    """A simulated truth and the tracks that were observed in it, for each of B seeds.

    Attributes:
        problem: The flow and the settings.
        seeds: The seed of each run.
        fingerprints: For each run, a digest of its true flow and true paths. How they were observed plays no part.
        tracks: The fixes, with the noise and the error that filters are told.
        steps: The K steps of the model at which the truth is kept: about 0.1 time units apart, and all that are scored.
        states: The true coefficients at those steps, `[B, K, n]`.
        positions: The tracers' true, unwrapped positions at those steps, `[B, K, L, 2]`.
        later_states: The true coefficients one `lead` after each scored time. Empty if there is no lead.
    """

    problem: Problem
    seeds: list[int]
    fingerprints: list[str] = field(repr=False)
    tracks: Tracks
    steps: np.ndarray = field(repr=False)
    states: Tensor = field(repr=False)
    positions: Tensor = field(repr=False)
    later_states: Tensor = field(repr=False)
    # What filters have learned, by seed and recipe, so that a diagnostic need not learn it again.
    learned: dict[tuple[int, Hashable], list[LinearModel]] = field(default_factory=dict, repr=False)
    _training: dict[int, Tracks] = field(default_factory=dict, repr=False)
    _cache: TruthCache | None = field(default=None, repr=False)
    _climates: dict[int, Arrays] = field(default_factory=dict, repr=False)

    @property
    def basis(self) -> Basis:
        """The basis of `states`."""
        return self.problem.flow.basis

    @property
    def times(self) -> Tensor:
        """The times of `states` and `positions`, `[K]`."""
        return self.times_at(self.steps)

    @property
    def scored_times(self) -> Tensor:
        """The times at which estimates are scored."""
        return self.times_at(self.problem.snapshots)

    def times_at(self, steps: np.ndarray) -> Tensor:
        """Give the times of some of the model's steps."""
        return torch.from_numpy(steps * float(self.problem.dt))

    def states_at(self, steps: np.ndarray) -> Tensor:
        """Give the true coefficients at some of the kept steps, `[B, len(steps), n]`."""
        return self.states[:, np.searchsorted(self.steps, steps)]

    def paths_at(self, steps: np.ndarray) -> Tensor:
        """Give the true positions at some of the kept steps, with NaN where a new tracer has just replaced one."""
        positions = self.positions[:, np.searchsorted(self.steps, steps)]
        if self.tracks.identities is not None:
            identities = self.tracks.identities[:, steps // self.problem.scenario.stride]
            positions[:, 1:][identities.diff(dim=1) != 0] = math.nan
        return positions

    def select(self, seeds: Sequence[int]) -> Self:
        """Take the runs of some seeds."""
        rows = [self.seeds.index(seed) for seed in seeds]
        # A slice shares the tracks' memory.
        runs = slice(rows[0], rows[-1] + 1) if rows == list(range(rows[0], rows[-1] + 1)) else rows
        return replace(
            self,
            seeds=list(seeds),
            fingerprints=[self.fingerprints[row] for row in rows],
            tracks=self.tracks.select(runs),
            states=self.states[runs],
            positions=self.positions[runs],
            later_states=self.later_states[runs],
        )

    def stored_climates(self) -> tuple[Arrays, ...]:
        """Give the statistics of each seed's climate run, if the twin was read from records that hold them."""
        return tuple(self._climates[seed] for seed in self.seeds if self._climates.get(seed))

    def training_tracks(self, runtime: Runtime) -> Tracks:
        """Give each seed's second record, which has a truth of its own. It is simulated when it is first asked for."""
        missing = [seed for seed in self.seeds if seed not in self._training]
        if missing:
            record = _Record(self.problem, _TRAINING_RECORD, self.steps[-1:], self._cache)
            tracks, _ = record.simulate(missing, runtime)
            for run, seed in enumerate(missing):
                self._training[seed] = tracks.select(slice(run, run + 1))
        return Tracks.join([self._training[seed] for seed in self.seeds])


class Diagnostic:
    """Is selected like a filter, but the benchmark gives it the `twin`. So it is no filter, and gets no rank."""

    causal = False
    twin: Twin


def simulate_twin(
    problem: Problem,
    seeds: Sequence[int],
    runtime: Runtime,
    progress: Progress | None = None,
    cache: TruthCache | None = None,
) -> Twin:
    """Simulate the truth and the tracks of each seed.

    Args:
        problem: The flow and how it is observed. No setting of the observations changes a seed's flow.
        seeds: One for each run.
        runtime: Gives the number of threads. Truths are always made on the CPU in float64.
        progress: Is told the share of the work that is done.
        cache: Where costly records are kept, for other jobs to read.
    """
    kept = problem.kept_steps
    wanted = np.union1d(kept, problem.forecast_steps)
    tracks, truths = _Record(problem, "", wanted, cache).simulate(seeds, runtime, progress)
    warn_of_waste(tracks)
    rows = np.searchsorted(wanted, kept)
    later_rows = np.searchsorted(wanted, problem.forecast_steps)
    states = torch.from_numpy(np.stack([truth["states"][rows] for truth in truths]))
    positions = torch.from_numpy(np.stack([truth["positions"][rows] for truth in truths]))
    later_states = torch.from_numpy(np.stack([truth["states"][later_rows] for truth in truths]))
    fingerprints = [fingerprint(states[run].numpy(), positions[run].numpy()) for run in range(len(seeds))]
    return Twin(problem, list(seeds), fingerprints, tracks, kept, states, positions, later_states, _cache=cache)


@dataclass
class _Record:
    """One record of a problem. Each `name` has a truth of its own, of which the steps `kept` are wanted."""

    problem: Problem
    name: str
    kept: np.ndarray
    cache: TruthCache | None

    def simulate(
        self, seeds: Sequence[int], runtime: Runtime, progress: Progress | None = None
    ) -> tuple[Tracks, list[Arrays]]:
        """Give the tracks of all the seeds, and for each seed the fields of its `Truth`."""
        problem = self.problem
        # The kept states and places are copied once, when the seeds are joined.
        kept = 2 * len(self.kept) * (problem.flow.basis.size + 2 * problem.tracers)
        numbers = 2 * problem.fixes * problem.tracers + kept
        advice = "Lower seeds, tracers or duration, or raise fix_interval"
        require_memory(f"Simulating {len(seeds):,} seed(s) at once", 8 * len(seeds) * numbers, advice)
        fixes = np.empty((len(seeds), problem.fixes, problem.tracers, 2))
        threads = min(runtime.threads, len(seeds)) if problem.flow.has_fused_carry else 1
        truths = map_in_threads(self._fetch, list(zip(seeds, fixes, strict=True)), threads, progress)
        identities = [truth["identities"] for truth in truths if "identities" in truth]
        return tracks_of(problem, fixes, np.stack(identities) if identities else None), truths

    def _fetch(self, run: tuple[int, np.ndarray], report: Progress) -> Arrays:
        """Simulate one seed, unless the cache has it, and fill in its fixes."""
        seed, fixes = run
        problem = self.problem

        def make() -> Arrays:
            truth = simulate_seed(problem.flow, problem.scenario, seed, self.name, fixes, self.kept, report)
            return {"fixes": fixes} | {name: array for name, array in truth._asdict().items() if array is not None}

        truth = make() if self.cache is None else self.cache.fetch(self._describe(seed), make, report)
        fixes[:] = truth.pop("fixes")
        is_finite = np.isfinite(truth["states"]).all(1)
        if not is_finite.all():
            when = self.kept[~is_finite][0] * problem.dt
            raise LagtorchError(
                f"The truth of seed {seed} blew up by t = {when:g}. Use a smaller dt than {problem.dt:g}."
            )
        return truth

    def _describe(self, seed: int) -> str:
        release = self.problem.scenario.release
        places = release.pattern if release.table is None else release.table.tolist()
        settings = vars(self.problem.scenario) | {"release": places}
        return repr((seed, self.name, settings, self.problem.flow.protocol, self.kept.tolist()))


def tracks_of(problem: Problem, fixes: np.ndarray, identities: np.ndarray | None = None) -> Tracks:
    """Turn a problem's first fixes `[B, T, L, 2]` into the tracks that filters are given."""
    stride = problem.scenario.stride
    dt = float(problem.dt)
    tracks = Tracks(
        np.arange(fixes.shape[1]) * stride * dt,
        fixes,
        problem.assumed_tracer_noise or problem.tracer_noise,
        error=problem.fix_error if problem.assumed_fix_error is None else problem.assumed_fix_error,
        identities=identities,
        wrapped=False,
        sparse=stride > 1,
        max_gap=LONGEST_GAP * stride * dt / (1 - problem.fix_loss),
    )
    tracks.fix_rows = np.arange(fixes.shape[1])
    tracks.model_dt = problem.assumed_dt or dt
    return tracks


def fingerprint(states: np.ndarray, positions: np.ndarray) -> str:
    """Digest a truth. Positions add up every step before them, so those at the kept steps stand for the whole paths."""
    # A letter comes first so that no spreadsheet takes it for a number.
    return "t" + hashlib.sha256(states.tobytes() + positions.tobytes()).hexdigest()[:15]
