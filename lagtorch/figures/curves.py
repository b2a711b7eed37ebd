"""A grid of panels that show scores against a swept number, with their intervals."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from lagtorch.figures.cases import Row
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.marks import guide_line, key, log_axis
from lagtorch.figures.style import INK, WIDTH, new_figure

_LOGARITHMIC = ("rmse", "crps", "nees")
_CALIBRATED_AT_ONE = ("spread_skill", "nees")
_STRIP = 0.955  # the height, within a panel, of the marks for rows that did not finish


class Curve(NamedTuple):
    label: str
    style: dict[str, Any]
    points: dict[float, Row]


class Panel(NamedTuple):
    title: str
    score: str
    column: str
    curves: Sequence[Curve]

    def values(self, suffix: str = "") -> np.ndarray:
        return np.array([row.mean(self.column + suffix) for curve in self.curves for row in curve.points.values()])

    @property
    def troubled(self) -> bool:
        return any(row.trouble for curve in self.curves for row in curve.points.values())


def draw_grid(grid: Sequence[Sequence[Panel]], x_label: str) -> tuple[Figure, np.ndarray]:
    """Panels of one row that show the same score share their scale."""
    columns = len(grid[0])
    width = min(WIDTH, 2.2 + 3.4 * columns)
    figure = new_figure(0.5 + len(grid) * (3.1 if len(grid) == 1 else 2.4), width)
    axes = figure.subplots(len(grid), columns, squeeze=False)
    for panels, line in zip(grid, axes, strict=True):
        for index, (panel, panel_axes) in enumerate(zip(panels, line, strict=True)):
            peers = [other for other in panels if other.score == panel.score]
            _draw_panel(panel_axes, panel)
            scale_scores(panel_axes, "y", peers)
            repeated = index > 0 and panels[index - 1].score == panel.score
            panel_axes.tick_params(labelleft=not repeated)
            panel_axes.set_ylabel("" if repeated else AXIS_LABELS[panel.score])
            panel_axes.set_xlabel(x_label if panels is grid[-1] else "")
    return figure, axes


def curve_keys(panels: Sequence[Panel]) -> list[Line2D]:
    """A legend's entries: the curves that appear, and the mark of those that did not finish."""
    curves = {
        curve.label: curve
        for panel in panels
        for curve in panel.curves
        if any(row.has(panel.column) or row.trouble for row in curve.points.values())
    }
    troubles = {row.trouble for panel in panels for curve in panel.curves for row in curve.points.values()} - {""}
    keys = [key(curve.label, **curve.style) for curve in curves.values()]
    if troubles:
        keys.append(key(" or ".join(sorted(troubles)), color=INK, marker="x", linestyle="none"))
    return keys


def scale_scores(axes: Axes, which: Literal["x", "y"], panels: Sequence[Panel]) -> None:
    """Limits that hold every mean. The interval of two or three seeds can be vast, and may run off the axis."""
    score = panels[0].score
    means, halves = (np.concatenate([panel.values(suffix) for panel in panels]) for suffix in ("", "_ci"))
    if score in _CALIBRATED_AT_ONE:
        guide_line(axes, 1.0, vertical=which == "x")
        means, halves = np.append(means, 1.0), np.append(halves, 0.0)
    logarithmic = score in _LOGARITHMIC
    usable = means > 0 if logarithmic else np.isfinite(means)
    means, halves = (means[usable], np.nan_to_num(halves[usable])) if usable.any() else (np.ones(1), np.zeros(1))
    if logarithmic:
        low = np.log(max((means - halves).min(), means.min() / 1.7))
        high = np.log(min((means + halves).max(), means.max() * 1.4))
    else:
        slack = 0.2 * max(np.ptp(means), 0.2 * np.abs(means).max())
        low, high = max((means - halves).min(), means.min() - slack), min((means + halves).max(), means.max() + slack)
        low, high = (low, min(high, 1.0)) if score == "corr" else (min(0.0, means.min()), high)
    margin = 0.06 * max(high - low, 0.1)
    strip = 2 * margin if which == "y" and any(panel.troubled for panel in panels) else 0.0
    if logarithmic:
        log_axis(axes, which, np.exp(low - margin), np.exp(high + margin + strip))
    else:
        axes.set(**{f"{which}lim": (low - margin / 2, high + margin + strip)})
        axes.locator_params(axis=which, nbins=6, steps=[1, 2, 5, 10])
    if strip:  # a number beside the crosses would give them a value
        bottom, top = axes.get_ylim()[0], np.exp(high + margin) if logarithmic else high + margin
        axes.set_yticks([tick for tick in axes.get_yticks() if bottom <= tick <= top])


def _draw_panel(axes: Axes, panel: Panel) -> None:
    swept = sorted({x for curve in panel.curves for x in curve.points})
    logarithmic = swept[0] > 0
    span = (np.log(swept[-1] / swept[0]) if logarithmic else swept[-1] - swept[0]) or 1.0
    # A small sideways shift keeps filters that tie, and their intervals, from hiding each other.
    count = len(panel.curves)
    shifts = span * min(0.008, 0.05 / count) * (np.arange(count) - (count - 1) / 2)
    for curve, shift in zip(panel.curves, shifts, strict=True):
        x = np.array(sorted(curve.points))
        rows = [curve.points[value] for value in x]
        _draw_curve(axes, x * np.exp(shift) if logarithmic else x + shift, rows, panel.column, curve.style)
    if logarithmic:
        log_axis(axes, "x", swept[0] * np.exp(-0.07 * span), swept[-1] * np.exp(0.07 * span))
    ticks = _spaced(swept, np.log(swept) / span if logarithmic else np.array(swept) / span)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    if panel.troubled:
        strip = Rectangle((0, 2 * _STRIP - 1), 1, 2 - 2 * _STRIP, color="#f7efe9", linewidth=0, zorder=2.1)
        strip.set_transform(axes.transAxes)
        axes.add_artist(strip)
    axes.set_title(panel.title)
    axes.grid(axis="y")


def _draw_curve(axes: Axes, x: np.ndarray, rows: list[Row], column: str, style: dict[str, Any]) -> None:
    means, halves = (np.array([row.mean(column + suffix) for row in rows]) for suffix in ("", "_ci"))
    axes.plot(x, means, **style)
    known = np.isfinite(means + halves)
    if known.any():
        axes.vlines(
            x[known], (means - halves)[known], (means + halves)[known], color=style["color"], linewidth=0.9, alpha=0.5
        )
    lost = x[[bool(row.trouble) for row in rows]]
    if lost.size:
        top = axes.get_xaxis_transform()
        axes.plot(
            lost, np.full(lost.size, _STRIP), "x", color=style["color"], markeredgewidth=1.6, zorder=3, transform=top
        )


def _spaced(values: list[float], places: np.ndarray) -> list[float]:
    """Those values whose labels do not touch. `places` run over about one unit."""
    kept, last = [], -np.inf
    for value, place in zip(values, places, strict=True):
        if place - last > 0.085:
            kept.append(value)
            last = place
    return kept
