"""Small pieces that many figures use: a row's line, legends, axes and notes."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from lagtorch.figures.cases import Row
from lagtorch.figures.style import GUIDE, INK, look, plain

ALERT = "#a33b00"
GUIDE_LINE: dict[str, Any] = {"color": GUIDE, "linestyle": (0, (4, 3)), "linewidth": 0.9, "zorder": 1}
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_THIN_MARKERS = "*pPXdhH"


class Chart(NamedTuple):
    """A figure, or the bytes of a GIF. `name` starts the name of its file."""

    name: str
    title: str
    caption: str
    content: Figure | bytes


def line_style(row: Row, variant: int | None = None) -> dict[str, Any]:
    """The filter's colour and marker. Its other options, or a namesake in looks, differ in dash and fill."""
    color, marker = look(row.filter)
    variant = row.variant if variant is None else variant
    return {
        "color": color,
        "marker": marker,
        "markersize": 7 if marker in _THIN_MARKERS else 5.5,
        "markeredgewidth": 0.9 if variant else 0,
        "fillstyle": _FILLS[variant % len(_FILLS)],
        "linestyle": _DASHES[variant % len(_DASHES)],
    }


def key(label: str, **style: Any) -> Line2D:
    """An entry for a legend."""
    return Line2D([], [], label=label, **style)


def legend_below(figure: Figure, handles: Sequence[Artist]) -> None:
    """Outside the axes, so that it covers no data. The figure grows to make room."""
    widths = [0.6 + 0.068 * len(str(handle.get_label())) for handle in handles]
    most = len(handles) if sum(widths) < figure.get_figwidth() else max(1, int(figure.get_figwidth() / max(widths)))
    _place_legend(figure, handles, lines=-(-len(handles) // most))


def grouped_legend_below(figure: Figure, groups: Mapping[str, Sequence[Line2D]]) -> None:
    """A column for each group, under its name, if there is room."""
    widths = [0.6 + 0.068 * max(len(str(k.get_label())) for k in [key(name), *keys]) for name, keys in groups.items()]
    if sum(widths) > figure.get_figwidth():
        legend_below(figure, [entry for keys in groups.values() for entry in keys])
        return
    depth = max(map(len, groups.values()))
    handles = []
    for name, keys in groups.items():
        handles += [key(name, linestyle="none"), *keys, *[key(" ", linestyle="none")] * (depth - len(keys))]
    for text in _place_legend(figure, handles, lines=depth + 1).get_texts()[:: depth + 1]:
        text.set(color=GUIDE, style="italic")


def _place_legend(figure: Figure, handles: Sequence[Artist], lines: int) -> Legend:
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.19 * lines)
    return figure.legend(
        handles=handles, loc="outside lower center", ncols=-(-len(handles) // lines), columnspacing=1.6
    )


def headline(figure: Figure, text: str) -> None:
    figure.suptitle(plain(text, limit=int(11 * figure.get_figwidth())), x=0.008, ha="left", fontweight="bold")


def stacked_label(row: Row, width: int = 20) -> str:
    """A row's name for a narrow place, with its options on lines of their own."""
    options = [] if row.name == row.filter else textwrap.wrap(row.options, width, max_lines=2, placeholder="…")
    return "\n".join(plain(line, width) for line in (row.filter, *options))


def note(axes: Axes, text: str, color: str = ALERT) -> None:
    """Words in the middle of a panel that has no data."""
    axes.text(0.5, 0.5, text, color=color, style="italic", ha="center", va="center", transform=axes.transAxes)


def guide_line(axes: Axes, value: float, vertical: bool = False) -> None:
    (axes.axvline if vertical else axes.axhline)(value, **GUIDE_LINE)


def log_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """A logarithmic axis with plain numbers, however narrow or wide its range."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis, decades = getattr(axes, f"{which}axis"), np.log10(high / low)
    if decades < 0.6:
        axis.set_major_locator(MaxNLocator(6 if which == "y" else 4, steps=[1, 2, 5, 10]))
    else:
        room = 1.0 if which == "y" else 0.7  # numbers are wider than they are tall
        steps = (1, 2, 3, 5) if decades < 1.3 * room else (1, 2, 5) if decades < 2.1 * room else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}" if decades < 3.5 else _power(value)))
    axis.set_minor_locator(NullLocator())


def square_axes(axes: Axes, left: bool = True, bottom: bool = True) -> None:
    """The periodic square, with ticks on the sides asked for."""
    ticks, labels = [0, np.pi, 2 * np.pi], ["0", "π", "2π"]
    axes.set(xlim=(0, 2 * np.pi), ylim=(0, 2 * np.pi), aspect="equal")
    axes.set_xticks(*((ticks, labels) if bottom else ([],)))
    axes.set_yticks(*((ticks, labels) if left else ([],)))
    axes.set_xlabel("x" if bottom else "", labelpad=1)
    axes.set_ylabel("y" if left else "", labelpad=1)
    frame(axes)


def frame(axes: Axes) -> None:
    axes.spines[:].set(visible=True, color=INK, linewidth=0.6)


def largest(arrays: Iterable[np.ndarray]) -> float:
    """The largest finite magnitude, or 1 if there is none above zero: a safe limit for a scale."""
    return max((float(np.abs(array[np.isfinite(array)]).max(initial=0)) for array in arrays), default=0.0) or 1.0


def _power(value: float) -> str:
    return "10" + str(round(np.log10(value))).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
