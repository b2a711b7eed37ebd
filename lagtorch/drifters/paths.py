"""The paths of many drifters through any velocity field, forwards or backwards in time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lagtorch.parallel import Progress, silent

Velocity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # places [..., D] and times [...] to rates [..., D]
Kick = Callable[[float], np.ndarray]  # a step's signed duration to a displacement [..., D]
Shore = Callable[[np.ndarray], np.ndarray]  # places [P, D] to whether each is on land [P]

_MOST_LOOKS = 64  # for land, along one step


class Drift(NamedTuple):
    """Where some drifters are at T leads."""

    places: np.ndarray  # [T, ..., D]
    stopped: np.ndarray  # [T, ...] whether each has met the shore, or the end of the field, by then


def follow(
    velocity: Velocity,
    places: np.ndarray,
    times: np.ndarray | float,
    leads: np.ndarray,
    max_step: float,
    *,
    kick: Kick | None = None,
    is_land: Shore | None = None,
    land_width: float = math.inf,
    progress: Progress = silent,
) -> Drift:
    """Carry drifters by the classical Runge-Kutta method of fourth order.

    A drifter stops for good at its last place in the water, when its step meets land or a velocity that is not finite.

    Args:
        velocity: The rate of change of the places. It is always asked about all drifters, in their own shape and at
            finite places, so each may have a field of its own.
        places: Where the drifters start, `[..., D]`, in any coordinates.
        times: When they start. It broadcasts to `[...]`.
        leads: The times since the start `[T]` at which places are wanted. They rise from 0 or more, or they fall from
            0 or less to go backwards.
        max_step: The longest step in time. Each interval between leads is cut into equal steps.
        kick: It gives a displacement that is added to each step, such as a random walk's.
        is_land: It tells which places are on land.
        land_width: Land is looked for this far apart along a step, in the units of the places and at most 64 times,
            so that no drifter jumps over a spit. By default only the step's end is looked at.
        progress: It is told the share of the way that is done.
    """
    places = np.array(places, float)
    times = np.broadcast_to(times, places.shape[:-1])
    stopped = np.zeros(places.shape[:-1], bool)
    drift = Drift(np.empty((len(leads), *places.shape)), np.empty((len(leads), *stopped.shape), bool))
    reached = 0.0
    for index, lead in enumerate(leads):
        count = math.ceil(abs(lead - reached) / max_step * (1 - 1e-9))
        for number in range(count):
            step = (lead - reached) / count
            elapsed = reached + number * step
            move = _runge_kutta(velocity, places, times + elapsed, step)
            if kick is not None:
                move += kick(step)
            stopped |= ~np.isfinite(move).all(axis=-1)
            move[stopped] = 0
            if is_land is not None:
                share = _share_in_water(places[~stopped], move[~stopped], is_land, land_width)
                move[~stopped] *= share[:, None]
                stopped[~stopped] = share < 1
            places = places + move
            progress((elapsed + step) / leads[-1])
        drift.places[index] = places
        drift.stopped[index] = stopped
        reached = lead
    return drift


def _runge_kutta(velocity: Velocity, places: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """The displacement `[..., D]` over one step. It is not finite if one of the four velocities is not."""
    move = np.zeros_like(places)
    rate = np.zeros_like(places)
    for share, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        ahead = places + share * step * np.where(np.isfinite(rate), rate, 0)
        rate = velocity(ahead, times + share * step)
        move += weight * step * rate
    return move


def _share_in_water(places: np.ndarray, move: np.ndarray, is_land: Shore, land_width: float) -> np.ndarray:
    """The share `[P]` of each straight move `[P, D]` that is made before land is met."""
    looks = np.clip(np.ceil(np.linalg.norm(move, axis=-1) / land_width), 1, _MOST_LOOKS)
    share = np.ones(len(places))
    for look in range(1, int(looks.max(initial=0)) + 1):
        moving = np.flatnonzero((share == 1) & (look <= looks))
        if len(moving):
            landed = moving[is_land(places[moving] + (look / looks[moving])[:, None] * move[moving])]
            share[landed] = (look - 1) / looks[landed]
    return share
