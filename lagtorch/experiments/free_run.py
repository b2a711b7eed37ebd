"""The free run: how much of a learned filter's error is in its parameters."""

from collections.abc import Iterator

import numpy as np
import torch

from lagtorch.experiments.twin import Diagnostic
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate, Snapshot
from lagtorch.filters.learned.lsm import LearnedLSM
from lagtorch.flows.paths import states_at
from lagtorch.tracers.simulate import truth_key


class FreeRun(Diagnostic, LearnedLSM):
    """Steps the model that `lsm` learns from the truth's first state with the truth's own noise, seeing no track.

    The arguments are those of `LearnedLSM`.
    """

    def __init__(
        self, interval: float = 0.01, rounds: int = 8, midpoint: bool = False, model: str | None = None
    ) -> None:
        super().__init__(None, interval, rounds, midpoint, model)

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Learn the model, and drive it with the noise of the truth."""
        twin = self.twin
        known = twin.learned.get((twin.seeds[0], self.recipe)) if context.batch == 1 else None
        self.history = known or []
        self.model = (known[-1] if known else self.choose_model(context.for_learning())).to(torch.device("cpu"))
        dt = float(twin.problem.dt)
        steps = np.rint(times / dt).astype(int)
        paths = [
            states_at(self.model.select(run), truth_key(seed), steps, dt, twin.states[run, 0].numpy())
            for run, seed in enumerate(twin.seeds)
        ]
        for index, states in enumerate(torch.from_numpy(np.stack(paths, 1))):
            later = None if lead is None else self.model.transition(lead, states).mean(states)
            yield Snapshot(index, Estimate(states), later)
