"""Learning a linear stochastic model by sampling paths and matching their statistics (the paper's Algorithm 1)."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.learned.first_guess import first_guess
from lagtorch.filters.learned.left_out import LeftOut
from lagtorch.filters.learned.matching import match_statistics
from lagtorch.filters.linear.smoother import sample_path
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.steps import Schedule

TOLERANCE = 0.01
_SPACING = 0.02  # resolves the fastest damping that matching allows


def learn_by_sampling(
    basis: Basis,
    context: Context,
    interval: float = 0.01,
    rounds: int = 8,
    midpoint: bool | None = None,
    left_out: LeftOut | None = None,
) -> list[LinearModel]:
    """Learn a linear stochastic model for each run (Chen and Fu, arXiv:2210.16432, Algorithm 1).

    Each round draws one path of the state given the tracks, under the latest model, and then takes the model whose
    statistics match that path's. A run stops when its parameters move by less than 1%.

    Args:
        basis: The modes and the mean flow to learn.
        context: The runs.
        interval: The time between the positions that are used.
        rounds: The most rounds.
        midpoint: Whether a displacement measures the velocity halfway along it. None leaves that to the tracks.
        left_out: The part of the flow that `basis` lacks, which counts as noise in the observations.

    Returns:
        The first guess and the model after each round, each a batch.
    """
    tracks = context.tracks.thinned(interval, midpoint)
    context = replace(context, tracks=tracks)
    schedule = Schedule(tracks)
    if left_out is not None:
        left_out.add_noise(schedule)
    spacing = max(round(_SPACING / schedule.dt), 1) * schedule.dt
    even_steps = schedule.steps_at(np.arange(float(tracks.times[0]), float(tracks.times[-1]) + spacing / 2, spacing))
    history = [first_guess(basis, tracks, left_out is not None).to(context.device)]
    settled = context.zeros().bool()
    for number in range(rounds):
        before = history[-1]
        part = context.during(number / rounds, (number + 1) / rounds)
        path = sample_path(before, part, schedule, f"learning/{number}")
        after = match_statistics(basis, path[:, even_steps], spacing)
        history.append(_choose(settled, before, after))
        change = (_flat(after) - _flat(before)).norm(dim=1)
        settled = settled | (change < TOLERANCE * _flat(before).norm(dim=1))
        if settled.is_cpu and settled.all():  # asking another device would stall it
            break
    return history


def _flat(model: LinearModel) -> Tensor:
    return torch.cat([value.flatten(1).to(torch.complex128) for value in model.parameters().values()], 1)


def _choose(mask: Tensor, where_true: LinearModel, where_false: LinearModel) -> LinearModel:
    chosen = {
        name: value.where(mask.reshape(-1, *[1] * (value.ndim - 1)), where_false.parameters()[name])
        for name, value in where_true.parameters().items()
    }
    return where_true.replace(**chosen)
