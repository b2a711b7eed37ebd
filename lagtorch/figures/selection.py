"""Which filters, coefficients and moments the close-up figures show."""

from typing import NamedTuple

import numpy as np

from lagtorch import catalog
from lagtorch.figures.cases import Example, Row
from lagtorch.figures.modes import Modes

BASELINES = ("climatology", "tracer_mean", "free_run")
_SPIN_UP = 3.0  # as in the scores: until then a filter is still forgetting its start


class Moments(NamedTuple):
    """The frames of the window at which `quantity` is strong, moderate or weak."""

    quantity: str
    axis_label: str
    strength: np.ndarray
    frames: dict[str, int]


def moments(example: Example) -> Moments:
    """Judged by the mean flow if there is one, else by the gravity waves, else by the whole flow."""
    modes, states = Modes.of(example.truth), example.truth["window_states"]
    gravity, energies = modes.families == "gravity", modes.energies(states)
    if modes.mean_axes.size:
        names, strength = ("mean flow", "Speed of mean flow"), np.linalg.norm(modes.mean_flow(states), axis=-1)
    elif gravity.any():
        names, strength = ("gravity waves", "Gravity wave energy"), energies[:, gravity].sum(axis=1)
    else:
        names, strength = ("flow", "Kinetic energy"), energies.sum(axis=1)
    first = min(int(np.searchsorted(example.truth["window_times"], _SPIN_UP)), len(strength) - 1)
    high, low = strength[first:].max(), strength[first:].min()
    levels = {"strong": high, **({"moderate": (high + low) / 2} if modes.mean_axes.size else {}), "weak": low}
    frames = {name: first + int(np.abs(strength[first:] - level).argmin()) for name, level in levels.items()}
    return Moments(*names, strength, frames)


def featured(rows: list[Row], count: int) -> list[Row]:
    """Up to `count` of `rows`, in their order.

    The best filter comes first, then users' own, then the best at each level of knowledge. A filter's further
    options come last, and baselines only if there is nothing else.
    """
    built_in = set(catalog.names("filters"))
    contenders = [row for row in rows if row.filter not in BASELINES] or rows
    best_of_filter = [row for row in contenders if row is next(r for r in contenders if r.filter == row.filter)]
    levels = {row.records[0].knows: row for row in reversed(contenders) if row.ranked}
    wanted = [
        *[row for row in contenders if row.ranked][:1],
        *(row for row in best_of_filter if row.filter not in built_in),
        *(levels[level] for level in ("nothing", "modes", "equations") if level in levels),
        *best_of_filter,
        *contenders,
    ]
    chosen = list(dict.fromkeys(wanted))[:count]
    return [row for row in rows if row in chosen]


def probe_groups(example: Example) -> dict[str, list[int]]:
    """Places in `probes`, three at most for each family of modes. The mean flow joins the first family."""
    modes = Modes.of(example.truth)
    families = [*([str(modes.families[0])] if modes.kinds.size else [""]) * modes.mean_axes.size]
    families += np.repeat(modes.families, 2).tolist()
    groups: dict[str, list[int]] = {}
    for place, index in enumerate(example.truth["probes"]):
        groups.setdefault(families[index], []).append(place)
    return {family: places[:3] for family, places in groups.items()}
