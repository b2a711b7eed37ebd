"""Small pieces that many figures use: lines, legends, axes and notes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.quiver import Quiver
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from lagtorch.figures.style import GUIDE, INK, text_scale

ALERT = "#a33b00"


class LineStyle(TypedDict, total=False):
    """Keywords of matplotlib's `plot`."""

    color: str
    marker: str
    markersize: float
    markeredgewidth: float
    fillstyle: str
    linestyle: str | tuple[int, tuple[int, ...]]
    linewidth: float
    zorder: float


GUIDE_LINE = LineStyle(color=GUIDE, linestyle=(0, (4, 3)), linewidth=0.9, zorder=1)


class Chart(NamedTuple):
    """A figure, or the bytes of a GIF, with its words in the report. `name` starts the name of its file."""

    name: str
    title: str
    caption: str
    content: Figure | bytes


def legend_entry(label: str, **style: object) -> Line2D:
    """Make an entry of a legend from the keywords of a line."""
    line = Line2D([], [], label=label)
    line.update(style)
    return line


def legend_below(figure: Figure, entries: Sequence[Artist]) -> None:
    """Put a legend under the panels, where it covers no data. The figure grows to make room."""
    room = figure.get_figwidth() / text_scale()
    widths = list(map(_width, entries))
    most_columns = len(entries) if sum(widths) < room else max(1, int(room / max(widths)))
    _place_legend(figure, entries, lines=math.ceil(len(entries) / most_columns))


def grouped_legend_below(figure: Figure, groups: Mapping[str, Sequence[Artist]]) -> None:
    """Make a legend with a column for each group under its name, or a plain one if there is no room for that."""
    columns = [[legend_entry(name, linestyle="none"), *entries] for name, entries in groups.items()]
    if sum(max(map(_width, column)) for column in columns) > figure.get_figwidth() / text_scale():
        legend_below(figure, [entry for entries in groups.values() for entry in entries])
        return
    lines = max(map(len, columns))
    blanks = [legend_entry(" ", linestyle="none")] * lines
    legend = _place_legend(figure, [entry for column in columns for entry in [*column, *blanks][:lines]], lines)
    for heading in legend.get_texts()[::lines]:
        heading.set(color=GUIDE, style="italic")


def _width(entry: Artist) -> float:
    """Estimate the inches that an entry of a legend takes at the usual size of text."""
    return 0.6 + 0.068 * len(str(entry.get_label()))


def _place_legend(figure: Figure, entries: Sequence[Artist], lines: int) -> Legend:
    figure.set_figheight(figure.get_figheight() + (0.1 + 0.19 * lines) * text_scale())
    columns = math.ceil(len(entries) / lines)
    return figure.legend(handles=entries, loc="outside lower center", ncols=columns, columnspacing=1.6)


def colour_bar(axes: Axes, image: AxesImage, label: str) -> None:
    """Show the scale of `image` to the right of `axes`."""
    axes.figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.05, 1)), label=label)


def draw_arrows(
    axes: Axes, x: np.ndarray, y: np.ndarray, velocity: np.ndarray, fastest: float, colour: str | np.ndarray = INK
) -> Quiver:
    """Draw a velocity `[2, y, x]` on an even grid. Arrows meet at the speed `fastest`, and far longer ones go."""
    spacing = x[1] - x[0]
    u, v = np.where(np.hypot(*velocity) < 4 * fastest, velocity, np.nan)
    scale = fastest / (1.25 * spacing)
    return axes.quiver(
        x, y, u, v, color=colour, pivot="mid", units="x", scale=scale, width=0.06 * spacing, headwidth=4, minshaft=1.5
    )


def few_ticks(axes: Axes, which: Literal["x", "y", "both"] = "both", most: int = 4) -> None:
    """Tick at most this many intervals, at round numbers."""
    axes.locator_params(axis=which, nbins=most, steps=[1, 2, 5, 10])


def note(axes: Axes, text: str) -> None:
    """Write in the middle of a panel that has no data."""
    axes.text(0.5, 0.5, text, color=ALERT, style="italic", ha="center", va="center", transform=axes.transAxes)


def log_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """Make an axis logarithmic, with a few round numbers however narrow its range, and powers of ten if it is wide."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    decades = np.log10(high / low)
    if decades < 0.6:
        axis.set_major_locator(MaxNLocator(6 if which == "y" else 4, steps=[1, 2, 5, 10]))
    else:
        room = 1.0 if which == "y" else 0.7  # numbers are wider than they are tall
        steps = (1, 2, 3, 5) if decades < 1.3 * room else (1, 2, 5) if decades < 2.1 * room else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    if decades < 3.5:
        axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def frame(axes: Axes) -> None:
    """Draw all four sides of a panel."""
    axes.spines[:].set(visible=True, color=INK, linewidth=0.6)


def largest(arrays: Iterable[np.ndarray]) -> float:
    """Find the largest finite magnitude, or 1 if there is none above zero: a safe limit for a scale."""
    return max((float(np.abs(array[np.isfinite(array)]).max(initial=0)) for array in arrays), default=0.0) or 1.0


def colour_limit(field: np.ndarray) -> float:
    """Choose the end of a colour scale. The cores of a few vortices saturate, so that the rest is not left pale."""
    return largest([np.quantile(np.abs(field), [0.99])])
