"""Fresh truths and fixes as a torch dataset, for a training loop of your own."""

import os
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from lagtorch.config.settings import ScenarioSettings, takes_settings
from lagtorch.devices import cpu_by_default
from lagtorch.errors import LagtorchError, require_count
from lagtorch.experiments.progress import Quiet
from lagtorch.experiments.run import Setup
from lagtorch.streams import stream_key
from lagtorch.training import processes
from lagtorch.training.fresh import Record, fresh_record, read_experiment


class TwinDataset(IterableDataset[dict[str, Tensor]]):
    """An endless stream of windows from fresh truths of an experiment. None is that of a scored or a tuning seed.

    A sample is a dict of "times" `[W + 1]`, "fixes" `[W + 1, L, 2]` and the true "states" `[W + 1, n]`, in the
    experiment's precision. Fixes are not folded into the square, and a lost one is NaN. With a `lifetime`, there are
    "identities" `[W + 1, L]` too, which change where a new tracer takes over a column.

    Each worker of a `DataLoader` and each distributed rank has truths of its own. Iterating again repeats the stream.

    Attributes:
        flow: The true equations. Its `basis` is that of the states.
    """

    @takes_settings(ScenarioSettings, with_defaults=False)
    def __init__(
        self,
        experiment: str | object,
        window: int | None = 4,
        *,
        seed: int = 0,
        mix: int = 4,
        config_dir: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        """Describe the stream. Nothing is simulated until it is read.

        Args:
            experiment: The name of an experiment or of a flow, or a flow.
            window: How many intervals between fixes a sample spans, W. None gives whole records.
            seed: Chooses the stream.
            mix: How many records are simulated at a time. Their windows come in a random order.
            config_dir: A folder with your own `flow/` or `experiment/`.
            **settings: Those that take the place of the experiment's own, such as `tracers`.
        """
        require_count("seed", seed, 0)
        require_count("mix", mix)
        setup = Setup(read_experiment(experiment, "climatology", config_dir, settings), Quiet(), with_filters=False)
        self.flow = setup.problem.flow
        self._problem = setup.problem
        self._dtype = setup.runtime.dtype
        self._seed = seed
        self._mix = mix
        self._rank = processes.rank()  # a worker that is started afresh cannot ask torch for it
        intervals = setup.problem.fixes - 1
        self._window = intervals if window is None else window
        require_count("window", self._window)
        if self._window > intervals:
            raise LagtorchError(f"window={window} is longer than a record's {intervals} intervals. Raise duration.")

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        owner = f"dataset/{max(self._rank, processes.rank())}/{worker.id if worker else 0}"
        firsts = range(0, self._problem.fixes - self._window, self._window)
        for round_number in count():
            name = f"{owner}/{round_number}"
            with cpu_by_default():
                records = [fresh_record(self._problem, self._seed, f"{name}/{index}") for index in range(self._mix)]
            random = np.random.default_rng(stream_key(self._seed, f"fresh/{name}/order"))
            for choice in random.permutation(len(firsts) * self._mix):
                yield self._sample(records[choice % self._mix], firsts[choice // self._mix])

    @cpu_by_default()
    def _sample(self, record: Record, first: int) -> dict[str, Tensor]:
        rows = np.arange(first, first + self._window + 1)
        times = rows * self._problem.scenario.stride * self._problem.dt
        arrays = {"times": times, "fixes": record.fixes[rows], "states": record.states[rows]}
        sample = {name: torch.from_numpy(array).to(self._dtype) for name, array in arrays.items()}
        return sample if record.identities is None else sample | {"identities": torch.tensor(record.identities[rows])}
