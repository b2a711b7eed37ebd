"""One velocity field on the periodic square: a shaded scalar, arrows and tracers."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.quiver import Quiver

from lagtorch.figures.modes import SIDE, Modes, cell_centres
from lagtorch.figures.style import DIVERGING, ERROR, INK

EXTENT = (0.0, SIDE, 0.0, SIDE)
TRACER: dict[str, Any] = {
    "marker": "o",
    "markerfacecolor": "#f0e442",
    "markeredgecolor": INK,
    "markeredgewidth": 0.6,
    "linestyle": "none",
}
_ARROWS = 12
_POINTS = 96
# The darkest ends are left off, so that black arrows show on every colour.
SHADES = ListedColormap(colormaps[DIVERGING](np.linspace(0.11, 0.89, 255)))
ERRORS = ListedColormap(colormaps[ERROR](np.linspace(0.0, 0.8, 256)))


class Snapshot(NamedTuple):
    """`shade` is [y, x], `velocity` is [2, y, x] on the same grid, and `arrows` is the velocity on a coarse one."""

    shade: np.ndarray
    velocity: np.ndarray
    arrows: np.ndarray


def shade_label(truth: Modes) -> str:
    return "Cross-flow v" if truth.layered else "Vorticity"


def shade(modes: Modes, state: np.ndarray, truth: Modes, axis: np.ndarray) -> np.ndarray:
    """`truth` decides which scalar is shaded, so that all filters show the same one."""
    return modes.velocity(state, axis)[1] if truth.layered else modes.vorticity(state, axis)


def snapshot(modes: Modes, state: np.ndarray, truth: Modes) -> Snapshot:
    fine, coarse = cell_centres(_POINTS), cell_centres(_ARROWS)
    return Snapshot(shade(modes, state, truth, fine), modes.velocity(state, fine), modes.velocity(state, coarse))


def draw_arrows(axes: Axes, arrows: np.ndarray, fastest: float) -> Quiver:
    """The speed `fastest` gets an arrow a little longer than the spacing. Far longer ones are left out."""
    arrows = np.where(np.hypot(*arrows) < 4 * fastest, arrows, np.nan)
    axis = cell_centres(_ARROWS)
    scale = fastest / (1.25 * SIDE / _ARROWS)
    shape: dict[str, Any] = {"width": 0.0052, "headwidth": 4, "headlength": 4, "headaxislength": 3.6, "minlength": 0.5}
    return axes.quiver(axis, axis, *arrows, angles="xy", scale_units="xy", scale=scale, pivot="mid", color=INK, **shape)


def tracer_size(count: int) -> float:
    return float(np.clip(8 * count**-0.22, 1.5, 5.5))
