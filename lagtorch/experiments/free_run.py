"""The free run: how much of a learned filter's error is in its parameters."""

from collections.abc import Iterator

import numpy as np
import torch

from lagtorch.experiments.twin import Diagnostic
from lagtorch.filters.base import Context, Estimate
from lagtorch.filters.learned.lsm import LearnedLSM
from lagtorch.flows.paths import states_at
from lagtorch.tracers.simulate import truth_key


class FreeRun(Diagnostic, LearnedLSM):
    """Steps the model that `lsm` learns from the truth's first state with the truth's own noise, seeing no track."""

    def __init__(
        self, interval: float = 0.01, rounds: int = 8, midpoint: bool = False, model: str | None = None
    ) -> None:
        super().__init__(None, interval, rounds, midpoint, model)

    def estimates(self, context: Context, steps: np.ndarray) -> Iterator[tuple[int, Estimate]]:
        known = self.twin.learned.get((self.twin.seeds[0], self.recipe)) if context.batch == 1 else None
        self.history = known or []
        self.model = (known[-1] if known else self.choose_model(context)).to(torch.device("cpu"))
        paths = [
            states_at(
                self.model.select(run), truth_key(seed), steps, context.tracks.dt, self.twin.states[run, 0].numpy()
            )
            for run, seed in enumerate(self.twin.seeds)
        ]
        yield from enumerate(map(Estimate, torch.from_numpy(np.stack(paths, 1))))
