"""Fresh records of an experiment, for training.

All noise comes from streams whose names hold a seed and a purpose. Here the purpose begins with "fresh/", which that of
no scored or tuning seed does. So no choice of a seed leads to one of their truths.
"""

import math
import os
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch import catalog
from lagtorch.config.composer import Composer
from lagtorch.errors import LagtorchError
from lagtorch.experiments.benchmark import compose_experiment
from lagtorch.experiments.experiment import Experiment
from lagtorch.experiments.problem import Problem
from lagtorch.limits import require_memory
from lagtorch.parallel import silent
from lagtorch.streams import Streams
from lagtorch.tracers.simulate import simulate_seed


class Record(NamedTuple):
    """One truth at the T times of its fixes.

    Attributes:
        fixes: `[T, L, 2]`, not folded into the square. A lost one is NaN.
        states: The true coefficients, `[T, n]`.
        identities: For each fix, how many tracers its column has had before, `[T, L]`. None if all live for ever.
    """

    fixes: np.ndarray
    states: np.ndarray
    identities: np.ndarray | None


def read_experiment(
    experiment: object, filter: str, config_dir: str | os.PathLike[str] | None, settings: dict[str, Any]
) -> Experiment:
    """Compose an experiment, or a flow, with one filter. A setting that is None is the experiment's own."""
    composer = catalog.built_in() if config_dir is None else Composer(config_dir)
    given = {name: value for name, value in settings.items() if value is not None}
    return compose_experiment(composer, experiment, [filter], given, is_stored=True)


def fresh_record(problem: Problem, seed: int, name: str) -> Record:
    """Simulate the record that this seed has under this name."""
    numbers = problem.fixes * (problem.flow.basis.size + 4 * problem.tracers)
    require_memory("Keeping a truth at every fix", 8 * numbers, "Lower duration, or raise fix_interval")
    simulate = _carry if _can_carry(problem) else _simulate
    record = simulate(problem, seed, f"fresh/{name}/")
    if not np.isfinite(record.states).all():
        raise LagtorchError(f"A fresh truth blew up. Use a smaller dt than {problem.dt:g}.")
    return record


def _simulate(problem: Problem, seed: int, name: str) -> Record:
    fixes = np.empty((problem.fixes, problem.tracers, 2))
    truth = simulate_seed(problem.flow, problem.scenario, seed, name, fixes, problem.scenario.fix_steps, silent)
    return Record(fixes, truth.states, truth.identities)


def _can_carry(problem: Problem) -> bool:
    """Say whether `Flow.carry` does all that a simulation of this problem does."""
    flow = problem.flow
    is_plain = problem.lifetime is None and not problem.fix_loss
    return is_plain and flow.is_deterministic and flow.has_fused_carry and flow.protocol.tracer_scheme == "heun"


@torch.no_grad()
def _carry(problem: Problem, seed: int, name: str) -> Record:
    """Simulate in the forward model's kernel, in single precision. On `qg` that is six times as fast."""
    flow = problem.flow
    scenario = problem.scenario
    noise = Streams.for_seeds([seed], torch.device("cpu"), torch.float32)

    def normals(purpose: str, *shape: int, row: int = 0) -> Tensor:
        return noise.by_step(name + purpose, shape, row, row + 1)[0, 0]

    state = flow.init(normals("flow", flow.basis.size))
    state, _ = flow.carry(state, state.new_zeros(0, 2), scenario.dt, round(flow.protocol.spin_up / scenario.dt))
    places = torch.from_numpy(scenario.release.places(noise.keys(name + "release")[0], 0)).float()
    states = [state]
    paths = [places]
    kick = scenario.tracer_noise * math.sqrt(scenario.dt)
    for row in range(1, problem.fixes):
        kicks = kick * normals("kicks", scenario.stride, *places.shape, row=row)
        state, places = flow.carry(state, places, scenario.dt, scenario.stride, kicks=kicks)
        states.append(state)
        paths.append(places)
    fixes = torch.stack(paths).double() + scenario.fix_error * normals("fix error", problem.fixes, *places.shape)
    return Record(fixes.numpy(), torch.stack(states).numpy(), None)
