"""A grid of panels that show scores against a swept number, with their intervals."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from lagtorch.figures.drawing import GUIDE_LINE, LineStyle, few_ticks, legend_entry, log_axis
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.rows import DrawnRow
from lagtorch.figures.stored import StoredRow
from lagtorch.figures.style import INK, WIDTH, new_figure, text_scale
from lagtorch.results.scores import Kind, family_and_part, kind

_STRIP = 0.955  # the height, within a panel, of the crosses for rows that did not finish


class Curve(NamedTuple):
    """One filter's row at each value of the swept number."""

    label: str
    style: LineStyle
    points: dict[float, StoredRow]


class Panel(NamedTuple):
    title: str
    score: str
    curves: Sequence[Curve]

    @property
    def family(self) -> str:
        return family_and_part(self.score)[0]

    @property
    def rows(self) -> list[StoredRow]:
        return [row for curve in self.curves for row in curve.points.values()]


def draw_grid(grid: Sequence[Sequence[Panel]], x_label: str) -> Figure:
    """Draw lines of panels. Those in one line that show the same score, of whatever part, share their scale."""
    columns = len(grid[0])
    figure = new_figure(0.5 + len(grid) * (3.1 if len(grid) == 1 else 2.4), min(WIDTH, 2.2 + 3.4 * columns))
    room = figure.get_figwidth() / columns / text_scale()
    for panels, line in zip(grid, figure.subplots(len(grid), columns, squeeze=False), strict=True):
        for panel, axes in zip(panels, line, strict=True):
            peers = [other for other in panels if other.family == panel.family]
            _draw_panel(axes, panel, room)
            troubled = any(row.trouble for peer in peers for row in peer.rows)
            scale_scores(axes, "y", [(row, peer.score) for peer in peers for row in peer.rows], strip=troubled)
            axes.tick_params(labelleft=panel is peers[0])
            axes.set_ylabel(AXIS_LABELS[panel.family] if panel is peers[0] else "")
            axes.set_xlabel(x_label if panels is grid[-1] else "")
    return figure


def legend_entries(panels: Sequence[Panel]) -> list[Line2D]:
    """Make an entry for each curve that appears, and one for the crosses of rows that did not finish."""
    curves = {
        curve.label: curve
        for panel in panels
        for curve in panel.curves
        if any(row.has(panel.score) or row.trouble for row in curve.points.values())
    }
    entries = [legend_entry(curve.label, **curve.style) for curve in curves.values()]
    if troubles := {row.trouble for panel in panels for row in panel.rows} - {""}:
        entries.append(legend_entry(" or ".join(sorted(troubles)), color=INK, marker="x", linestyle="none"))
    return entries


def scale_scores(
    axes: Axes, which: Literal["x", "y"], shown: Sequence[tuple[DrawnRow, str]], strip: bool = False
) -> None:
    """Set limits that hold the mean of every (row, score) that is `shown`, and with `strip` leave room above.

    The interval of two or three seeds can be vast, and may run off the axis.
    """
    family = family_and_part(shown[0][1])[0]
    means = np.array([row.mean(score) for row, score in shown])
    halves = np.nan_to_num([row.half_width(score) for row, score in shown])
    if kind(family) is Kind.RATIO:
        (axes.axvline if which == "x" else axes.axhline)(1.0, **GUIDE_LINE)
        means = np.append(means, 1.0)
        halves = np.append(halves, 0.0)
    logarithmic = kind(family) is Kind.ERROR or family == "nees"
    usable = means > 0 if logarithmic else np.isfinite(means)
    means = means[usable] if usable.any() else np.ones(1)
    halves = halves[usable] if usable.any() else np.zeros(1)
    if logarithmic:
        low = np.log(max((means - halves).min(), means.min() / 1.7))
        high = np.log(min((means + halves).max(), means.max() * 1.4))
    else:
        slack = 0.2 * max(np.ptp(means), 0.2 * np.abs(means).max())
        low = max((means - halves).min(), means.min() - slack) if family == "corr" else min(0.0, means.min())
        high = min((means + halves).max(), means.max() + slack, 1.0 if family == "corr" else np.inf)
    margin = 0.06 * max(high - low, 0.1)
    limits = np.array([low - margin, high + margin, high + (3 if strip else 1) * margin])
    bottom, top, end = np.exp(limits) if logarithmic else limits
    if logarithmic:
        log_axis(axes, which, bottom, end)
    else:
        axes.set(**{f"{which}lim": (bottom, end)})
        few_ticks(axes, which, 6 if which == "y" else 4)
    if strip:  # a number beside the crosses would give them a value
        axes.set_yticks([tick for tick in axes.get_yticks() if bottom <= tick <= top])


def _draw_panel(axes: Axes, panel: Panel, room: float) -> None:
    """Draw the curves of a panel that is about `room` inches wide."""
    swept = np.array(sorted({x for curve in panel.curves for x in curve.points}))
    logarithmic = swept[0] > 0
    places = np.log(swept) if logarithmic else swept
    span = np.ptp(places)
    # A small sideways shift keeps filters that tie, and their intervals, from hiding each other.
    count = len(panel.curves)
    shifts = span * min(0.008, 0.05 / count) * (np.arange(count) - (count - 1) / 2)
    for curve, shift in zip(panel.curves, shifts, strict=True):
        x = np.array(sorted(curve.points))
        rows = [curve.points[value] for value in x]
        _draw_curve(axes, x * np.exp(shift) if logarithmic else x + shift, rows, panel.score, curve.style)
    if logarithmic:
        log_axis(axes, "x", swept[0] * np.exp(-0.07 * span), swept[-1] * np.exp(0.07 * span))
    _tick_swept_values(axes, swept, places / span * room)
    if any(row.trouble for row in panel.rows):
        strip = Rectangle((0, 2 * _STRIP - 1), 1, 2 - 2 * _STRIP, color="#f7efe9", linewidth=0, zorder=2.1)
        strip.set_transform(axes.transAxes)
        axes.add_artist(strip)
    axes.set_title(panel.title)
    axes.grid(axis="y")


def _draw_curve(axes: Axes, x: np.ndarray, rows: list[StoredRow], score: str, style: LineStyle) -> None:
    means = np.array([row.mean(score) for row in rows])
    halves = np.array([row.half_width(score) for row in rows])
    axes.plot(x, means, **style)
    if (known := np.isfinite(means + halves)).any():
        ends = (means - halves)[known], (means + halves)[known]
        axes.vlines(x[known], *ends, color=style["color"], linewidth=0.9, alpha=0.5)
    if (lost := x[[bool(row.trouble) for row in rows]]).size:
        crosses = LineStyle(color=style["color"], markeredgewidth=1.6, zorder=3)
        axes.plot(lost, np.full(lost.size, _STRIP), "x", transform=axes.get_xaxis_transform(), **crosses)


def _tick_swept_values(axes: Axes, values: np.ndarray, inches: np.ndarray) -> None:
    """Label as many of the values as do not touch."""
    ticks = {}
    free_from = -np.inf
    for value, place in zip(values, inches, strict=True):
        label = f"{value:.4g}"
        if place - 0.055 * len(label) > free_from:
            ticks[value] = label
            free_from = place + 0.055 * len(label) + 0.04
    axes.set_xticks(list(ticks), list(ticks.values()))
