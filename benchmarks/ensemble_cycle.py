"""Time a cycle of `etkf` on the `sparse` problem beside DAPPER's, on one core, and check that both have the same skill.

python benchmarks/ensemble_cycle.py    # needs pip install '.[dapper]'

Both filters see the same fixes, start from the same prior, and carry the tracers by Heun's rule at the same step.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import dapper
import dapper.mods as modelling
import numpy as np
import torch
from baselines import Topographic
from dapper.da_methods import EnKF
from dapper.tools import progressbar

import lagtorch
from lagtorch.flows.topographic import INITIAL_SPREAD
from lagtorch.parallel import limited_threads

MEMBERS = 50
SAME_SKILL = 0.25  # the two draw different noise


class CarriedTracers:
    """DAPPER's model and observation, in vectorised NumPy. The tracers stay out of its state, which spares it work."""

    def __init__(self, flow: lagtorch.Flow, tracks: lagtorch.Tracks) -> None:
        self.model = Topographic(flow)
        self.fixes = tracks.positions[0].numpy() @ [1, 1j]  # places are x + iy
        self.places = self.fixes[0] + np.zeros((MEMBERS, 1))
        self.waves = np.arange(1, flow.modes + 1)

    def velocity(self, states: np.ndarray, places: np.ndarray) -> np.ndarray:
        amplitudes = 2j * self.waves * (states[:, 1::2] + 1j * states[:, 2::2])
        phases = np.exp(1j * places.real)[..., None].repeat(len(self.waves), -1).cumprod(-1)
        return states[:, :1] + 1j * (phases @ amplitudes[..., None])[..., 0].real

    def step(self, states: np.ndarray, _: float, dt: float) -> np.ndarray:
        first = self.velocity(states, self.places)
        states = self.model.runge_kutta(states, dt)
        self.places = self.places + dt / 2 * (first + self.velocity(states, self.places + dt * first))
        return states

    def displacements(self, index: int) -> np.ndarray:
        """Each member's displacements up to fix `index + 1`, from which its tracers then start again."""
        moves = self.places - self.fixes[index]
        self.places = self.fixes[index + 1] + np.zeros((MEMBERS, 1))
        return moves.view(float)


def run_dapper(twin: lagtorch.Twin, dt: float) -> lagtorch.Posterior:
    """DAPPER's square-root EnKF, which is the ETKF, with the cheapest statistics that it offers."""
    flow = twin.problem.flow
    tracks = twin.tracks
    size = flow.basis.size
    tracers = CarriedTracers(flow, tracks)
    moves = np.diff(tracers.fixes, axis=0).view(float)
    error = modelling.GaussRV(C=tracks.noise**2 * tracks.dt + 2 * tracks.error**2, M=moves.shape[1])
    noise = modelling.GaussRV(C=modelling.CovMat(tracers.model.sigma**2, "diag"), M=size)
    clock = modelling.Chronology(dt=dt, dko=round(tracks.dt / dt), Ko=len(moves) - 1, BurnIn=0)

    def observation(index: int) -> object:
        return modelling.Operator(M=moves.shape[1], model=lambda _: tracers.displacements(index), noise=error)

    problem = modelling.HiddenMarkovModel(
        {"M": size, "model": tracers.step, "noise": noise},
        {"time_dependent": observation},
        clock,
        modelling.GaussRV(C=INITIAL_SPREAD**2, M=size),
    )
    dapper.set_seed(3000)
    experiment = EnKF("Sqrt", N=MEMBERS)
    # DAPPER wants a truth for its own scores, which are not used here.
    experiment.assimilate(problem, np.ones((clock.K + 1, size)), moves)
    means = experiment.stats.mu.a[tracks.steps_at(twin.scored_times) - 1]
    return lagtorch.Posterior(flow.basis, twin.scored_times, torch.from_numpy(means[None]))


def run_ours(twin: lagtorch.Twin, dt: float, **options: object) -> lagtorch.Posterior:
    filter = lagtorch.make_filter("etkf", members=MEMBERS, dt=dt, **options)
    return lagtorch.run_filter(filter, twin.tracks, twin.problem.flow, at=twin.scored_times, device="cpu", threads=1)


def measure(run: Callable[[lagtorch.Twin, float], lagtorch.Posterior], twin: lagtorch.Twin, dt: float) -> list[float]:
    """Give the milliseconds of processor time for a cycle of one seed, and the first seed's rmse."""
    started = time.process_time()
    posterior = run(twin, dt)
    milliseconds = 1000 * (time.process_time() - started) / (twin.tracks.steps * twin.tracks.batch)
    return [milliseconds, lagtorch.score(posterior, twin).rmse[0]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--duration", type=int, default=30, help="time units, of 5 cycles each (default: 30)")
    parser.add_argument("--dt", type=float, default=0.01, help="the members' step (default: 0.01, as in sparse)")
    parser.add_argument("--turns", type=int, default=5, help="how often each is timed (default: 5)")
    arguments = parser.parse_args()
    progressbar.disable_progbar = True
    dapper.rc.comps["error_only"] = True
    four = lagtorch.simulate(
        "regime2", seed=1000, seeds=4, duration=arguments.duration, fix_interval=0.2, fix_error=0.05
    )
    one = four.select([1000])
    contestants = {
        "DAPPER": (run_dapper, one),
        "`etkf`, one seed": (run_ours, one),
        "`etkf`, four seeds together": (run_ours, four),
        "the same with `shear` and `relaxation`": (partial(run_ours, shear=True, relaxation=0.15), four),
    }
    run_ours(one, arguments.dt)  # loads the kernels
    with limited_threads(1):
        # They take turns, so that a machine whose speed drifts slows them alike.
        turns = [[measure(*each, arguments.dt) for each in contestants.values()] for _ in range(arguments.turns)]
    times, errors = np.median(turns, 0).T
    print("| | ms for a cycle of one seed | against DAPPER | `rmse` |\n|---|--:|--:|--:|")
    for name, milliseconds, rmse in zip(contestants, times, errors, strict=True):
        print(f"| {name} | {milliseconds:.2f} | {times[0] / milliseconds:.0f}× | {rmse:.3f} |")
    if not np.allclose(errors, errors[0], rtol=SAME_SKILL):
        raise SystemExit("They do not all reach the same skill.")


if __name__ == "__main__":
    main()
