"""The paths of an ensemble. Each member has one draw of the flow, and its own slip and random walk."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from lagtorch.drifters import land
from lagtorch.drifters.forecast.currents import Currents
from lagtorch.drifters.forecast.draws import Draws, complex_normal
from lagtorch.drifters.forecast.lattice import Lattice, resolution
from lagtorch.drifters.forecast.starts import Starts
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.layered.weights import components
from lagtorch.drifters.model.learned.bands import StepPairs
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.paths import Drift, Shore, follow
from lagtorch.errors import LagtorchError
from lagtorch.parallel import Progress, portion, silent

_SLIP_STEPS = 8  # of a drifter's own track, from which its slip at the start is estimated
_FINE_ENOUGH = 48  # intervals of the lattice in a forecast, beyond which frequent fixes are no reason for more
_MOST_STEPS = 20_000
_MEMBERS_AT_ONCE = 50_000


class Ensemble(NamedTuple):
    """How many members there are, the seed of their draws, and where they stop."""

    members: int
    seed: int
    is_land: Shore | None


def carry(
    record: DrifterRecord,
    field: LayeredField,
    starts: Starts,
    leads: np.ndarray,
    ensemble: Ensemble,
    progress: Progress = silent,
) -> tuple[Drift, set[str]]:
    """Carry the M members of P starts.

    Returns:
        Their places `[T, P, M, 2]` in the plane at the `leads` `[T]`, and the names of the layers that some have left.
    """
    random = np.random.default_rng(ensemble.seed)
    currents = Currents(field, ensemble.members, random, for_paths=True)
    steps = field.rest.steps
    spacing, interval = resolution(field.rest.model)
    # The errors grow quickly after the last fix, which a long interval would blur.
    interval = min(interval, max(steps.median_span, abs(leads[-1]) / _FINE_ENOUGH))
    speed = field.alone.steps.speed + abs(field.weights.windage) * field.weights.wind_speed
    max_step = min(interval, spacing / (speed or 1e-100))
    if abs(leads[-1]) > _MOST_STEPS * max_step:
        raise LagtorchError(f"That lead would take over {_MOST_STEPS:,} steps in this flow. Choose a shorter one.")
    origin = steps.end.max() if leads[-1] > 0 else steps.start.min()
    lattices = [Lattice(draw, spacing, interval, origin) for draw in (currents.rest, lambda at: currents.alone(at))]

    def velocity(places: np.ndarray, times: np.ndarray) -> np.ndarray:
        on_the_ground = currents.of_drifters(places, times, lattices)
        return components(on_the_ground * record.plane.scale_factor(places.reshape(-1, 2)).reshape(times.shape))

    shape = (len(leads), len(starts), ensemble.members)
    drift = Drift(np.empty((*shape, 2)), np.empty(shape, bool))
    count = math.ceil(len(starts) * ensemble.members / _MEMBERS_AT_ONCE)
    for number, rows in enumerate(np.array_split(np.argsort(starts.time, kind="stable"), count)):
        some = starts.select(rows)
        drift.places[:, rows], drift.stopped[:, rows] = follow(
            velocity,
            np.repeat(some.position[:, None], ensemble.members, axis=1),
            some.time[:, None],
            leads,
            max_step,
            kick=OwnMotion(currents.rest, some, random),
            is_land=ensemble.is_land,
            land_width=land.RESOLUTION,
            progress=portion(progress, number / count, (number + 1) / count),
        )
    return drift, currents.missed


class OwnMotion:
    """What moves each member apart from the flow: the error of its start, a random walk, and a slip that lasts a while.

    The slip is an Ornstein-Uhlenbeck process. It and its integral are stepped exactly, however long the step.

    Args:
        draws: The members' flows.
        starts: Their P starts.
        random: The source of the noise.
    """

    def __init__(self, draws: Draws, starts: Starts, random: np.random.Generator) -> None:
        model = draws.field.model
        sites = np.column_stack([starts.position, starts.time, np.zeros(len(starts))])
        factor = draws.factors(sites)[1][:, None]
        self._random = random
        self._slip_time = float(model.slip_time)
        self._slip_std = factor * float(model.slip)
        self._walk = factor * float(model.tracer_noise)
        self._start_error = factor * float(model.position_error)
        known, variance = _slip_at_start(draws, starts)
        self._slip = known + factor * np.sqrt(variance)[:, None] * complex_normal(random, *known.shape)

    def __call__(self, step: float) -> np.ndarray:
        """Return the displacements `[P, M, 2]` over the next step, whose duration is negative if it goes backwards."""
        duration = abs(step)
        first, second = complex_normal(self._random, 2, *self._slip.shape)
        kept = math.exp(-duration / self._slip_time)
        later = kept * self._slip + self._slip_std * math.sqrt(1 - kept**2) * first
        weight = self._slip_time * math.tanh(duration / (2 * self._slip_time))
        in_between = 2 * self._slip_std**2 * self._slip_time * max(duration - 2 * weight, 0)
        variance = in_between + self._walk**2 * duration + self._start_error**2
        move = math.copysign(weight, step) * (self._slip + later) + np.sqrt(variance) * second
        self._slip = later
        self._start_error = np.zeros_like(self._start_error)
        return components(move)


def _slip_at_start(draws: Draws, starts: Starts) -> tuple[np.ndarray, np.ndarray]:
    """The slip's mean `[P, M]` and variance `[P]`, given how each start's own track departs from each member's flow."""
    field = draws.field
    model, steps = field.model, field.steps
    mean = np.zeros((len(starts), draws.count), complex)
    variance = np.full(len(starts), float(model.slip) ** 2)
    nearest = {}
    for row in np.flatnonzero(np.isin(starts.track, steps.track)):
        own = np.flatnonzero(steps.track == starts.track[row])
        nearest[row] = own[np.argsort(np.abs(steps.time[own] - starts.time[row]), kind="stable")[:_SLIP_STEPS]]
    if not nearest:
        return mean, variance
    used = np.unique(np.concatenate(list(nearest.values())))
    departures = (steps.velocity[used] @ [1, 1j])[:, None] - draws.flow(steps.sites[used])
    no_flow = replace(model, variance=0 * model.variance)
    for row, own in nearest.items():
        noise = no_flow.step_covariance(StepPairs.of(steps, own[:, None], own[None])).uu.numpy()
        lags = torch.from_numpy(steps.time[own] - starts.time[row])
        lags = model.smoothed_lag(lags) / model.smoothed_lag(model.slip_time)
        with_slip = variance[row] * np.exp(-lags.numpy())
        gain = np.linalg.solve(noise + np.diag(field.extra_noise[own]), with_slip)
        mean[row] = gain @ departures[np.searchsorted(used, own)]
        variance[row] -= gain @ with_slip
    return mean, variance.clip(min=0)
