"""Which filters, coefficients and moments the close-up figures show."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lagtorch import catalog
from lagtorch.figures.glossary import BASELINES
from lagtorch.figures.stored import Example, StoredRow

_SPIN_UP = 3.0  # as in the scores: until then a filter is still forgetting its start


class Moments(NamedTuple):
    """The frames of the window at which `quantity` is strong, moderate or weak."""

    quantity: str
    axis_label: str
    strength: np.ndarray
    frames: dict[str, int]


def settled_frames(example: Example) -> np.ndarray:
    """Find the frames of the window at which filters have forgotten their start, or else the last one."""
    frames = example.frames
    first = np.searchsorted(example.truth["window_times"][frames], _SPIN_UP)
    return frames[min(first, len(frames) - 1) :]


def moments(example: Example) -> Moments:
    """Pick moments by the mean flow if there is one, else by the gravity waves, else by the whole flow."""
    modes, states = example.true
    gravity = modes.families == "gravity"
    if modes.mean_axes.size:
        names = "mean flow", "Speed of mean flow"
        strength = np.linalg.norm(states[:, : modes.mean_axes.size], axis=1)
    elif gravity.any():
        names = "gravity waves", "Gravity wave energy"
        strength = modes.energies(states)[:, gravity].sum(axis=1)
    else:
        names = "flow", "Kinetic energy"
        strength = modes.energies(states).sum(axis=1)
    candidates = settled_frames(example)
    settled = strength[candidates]
    levels = {"strong": settled.max(), "moderate": (settled.max() + settled.min()) / 2, "weak": settled.min()}
    if not modes.mean_axes.size:
        del levels["moderate"]
    frames = {name: int(candidates[np.abs(settled - level).argmin()]) for name, level in levels.items()}
    return Moments(*names, strength, frames)


def featured(rows: list[StoredRow], count: int) -> list[StoredRow]:
    """Choose up to `count` of `rows`, and keep their order.

    The best filter comes first, then users' own, then the best at each level of knowledge. A filter's further
    options come last, and baselines only if there is nothing else.
    """
    built_in = set(catalog.names("filters"))
    contenders = [row for row in rows if row.key.filter not in BASELINES] or rows
    best_by_filter = {row.key.filter: row for row in reversed(contenders)}
    best_of_filters = [row for row in contenders if row in best_by_filter.values()]
    best_by_level = {row.summary.knows: row for row in reversed(contenders) if row.ranked}
    wanted = [
        *[row for row in contenders if row.ranked][:1],
        *(row for row in best_of_filters if row.key.filter not in built_in),
        *(best_by_level[level] for level in ("nothing", "modes", "equations") if level in best_by_level),
        *best_of_filters,
        *contenders,
    ]
    chosen = list(dict.fromkeys(wanted))[:count]
    return [row for row in rows if row in chosen]


def featured_estimates(example: Example, count: int) -> list[StoredRow]:
    """Choose among the rows that kept their estimate, and those that would have if they had not diverged."""
    kept = example.windows
    return featured([row for row in example.estimates if row in kept or row.trouble], count) if kept else []


def probe_groups(example: Example) -> dict[str, list[int]]:
    """Group the stored coefficients by family of modes, three at most in each. The mean flow joins the first."""
    modes = example.true.modes
    families = np.repeat(modes.families, 2).tolist() or [""]
    family_of_entry = families[:1] * modes.mean_axes.size + families
    groups = defaultdict(list)
    for place, index in enumerate(example.truth["probes"]):
        groups[family_of_entry[index]].append(place)
    return {family: places[:3] for family, places in groups.items()}
