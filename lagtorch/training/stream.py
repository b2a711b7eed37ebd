"""A filter that cycles on fresh truths without end, so that it is trained on its own mistakes."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
import torch
from torch import Tensor

from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import tracks_of
from lagtorch.filters.estimates import Ensemble, Estimate, check_shapes
from lagtorch.filters.plugins import as_filter, name_of
from lagtorch.filters.runner import make_context
from lagtorch.flows.basis import Basis
from lagtorch.flows.projection import projection
from lagtorch.runtime import Runtime
from lagtorch.streams import stream_key
from lagtorch.training.fresh import fresh_record
from lagtorch.training.recipe import Recipe

# An estimate, the true coefficients `[B, n]` at its time, and the basis of both.
Cycle = tuple[Estimate | Ensemble, Tensor, Basis]


class Stream:
    """Runs a filter on one batch of fresh records after another. Each run starts from nothing, as a scored one does.

    Args:
        filter: A torch module. The stream runs shallow copies, which share its weights.
        problem: The experiment.
        runtime: The device and the precision.
        recipe: Gives the size of a batch, the cycles in an update, and the seed.
        name: Streams with different names have different records.
        first_share: How much of the first records is used. Streams should not all start again at the same time.
    """

    def __init__(
        self, filter: object, problem: Problem, runtime: Runtime, recipe: Recipe, name: str, first_share: float
    ) -> None:
        self._filter = filter
        self._problem = problem
        self._runtime = runtime
        self._recipe = recipe
        self._names = (f"{name}/{number}" for number in count())
        self._cycles = self._run(next(self._names), first_share)

    def next_cycles(self) -> list[Cycle]:
        """Take the cycles of one update. Their gradients reach back to the first of them, and no further."""
        taken: list[Cycle] = []
        while len(taken) < self._recipe.cycles:
            if (cycle := next(self._cycles, None)) is None:
                self.restart()
            else:
                taken.append(cycle)
        return taken

    def restart(self) -> None:
        """Go on to new records."""
        self._cycles = self._run(next(self._names), 1.0)

    def _run(self, name: str, share: float) -> Iterator[Cycle]:
        problem = self._problem
        recipe = self._recipe
        names = [f"{name}/{run}" for run in range(recipe.batch)]
        records = [fresh_record(problem, recipe.seed, each) for each in names]
        states = np.stack([record.states for record in records])
        identities = [record.identities for record in records if record.identities is not None]
        fixes = np.stack([record.fixes for record in records])
        tracks = tracks_of(problem, fixes, np.stack(identities) if identities else None)

        filter = as_filter(copy.copy(self._filter))
        seeds = [int(stream_key(recipe.seed, f"fresh/{each}/filter")) for each in names]
        context = make_context(filter, problem.filter_flow, tracks, seeds, self._runtime)
        # A filter's own kernel has no gradient. That of `Flow.carry` has, and is still used.
        context = replace(context, backend="torch", _cycles_in_gradient=recipe.cycles)
        updates = max(int(share * (problem.fixes - 1)) // recipe.cycles, 1)
        times = tracks.times.numpy()[1 : 1 + updates * recipe.cycles]

        to_basis = None
        for index, estimate, _ in filter.estimates(context, times):
            basis = filter.reported_basis or filter.basis or context.basis
            check_shapes(name_of(filter), estimate, recipe.batch, basis.size)
            to_basis = projection(problem.flow.basis, basis) if to_basis is None else to_basis
            truth = torch.from_numpy((to_basis @ states[:, index + 1].T).T)
            yield estimate, truth.to(context.device, context.dtype), basis
