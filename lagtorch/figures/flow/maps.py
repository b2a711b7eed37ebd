"""The parts of a map of the periodic square: a shaded field and the tracers."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from lagtorch.figures.drawing import frame
from lagtorch.figures.flow.modes import SIDE, Modes
from lagtorch.figures.style import DIVERGING, ERROR, INK, text_scale

TRACER_COLOR = "#f0e442"
# The darkest ends are left off, so that black arrows show on every colour.
SHADES = ListedColormap(colormaps[DIVERGING](np.linspace(0.11, 0.89, 255)))
ERRORS = ListedColormap(colormaps[ERROR](np.linspace(0.0, 0.8, 256)))


def shade_label(truth: Modes) -> str:
    """Name the field that `shade` gives."""
    return "Cross-flow v" if truth.varies_along_x_alone else "Vorticity"


def shade(modes: Modes, state: np.ndarray, truth: Modes, axis: np.ndarray, layer: int = 0) -> np.ndarray:
    """Give the field that a map shades. The truth decides which that is, so that all filters show the same."""
    return modes.velocity(state, axis, layer)[1] if truth.varies_along_x_alone else modes.vorticity(state, axis, layer)


def draw_field(axes: Axes, field: np.ndarray, colors: Colormap, low: float, high: float) -> AxesImage:
    """Shade the square by a field `[y, x]`, with colours from `low` to `high`."""
    return axes.imshow(field, colors, origin="lower", extent=(0, SIDE, 0, SIDE), vmin=low, vmax=high)


def draw_tracers(axes: Axes, places: np.ndarray, scale: float = 1.0) -> Line2D:
    """Draw dots at `places`, `[L, 2]`: the more there are, the smaller."""
    size = scale * text_scale() * np.clip(8 * len(places) ** -0.22, 1.5, 5.5)
    (dots,) = axes.plot(*places.T, "o", markersize=size, markerfacecolor=TRACER_COLOR, markeredgecolor=INK)
    dots.set(markeredgewidth=min(0.6, size / 6), in_layout=False, zorder=3)
    return dots


def square_axes(axes: Axes, left: bool = False, bottom: bool = False) -> None:
    """Frame the square, with ticks on the sides asked for."""
    axes.set(xlim=(0, SIDE), ylim=(0, SIDE), xticks=[], yticks=[], aspect="equal")
    for axis, name, wanted in ((axes.xaxis, "x", bottom), (axes.yaxis, "y", left)):
        if wanted:
            axis.set_ticks([0, SIDE / 2, SIDE], ["0", "π", "2π"])
            axis.set_label_text(name)
            axis.labelpad = 1
    frame(axes)
