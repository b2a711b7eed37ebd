"""Velocity fields with the tracers: truth, estimates and errors at a few telling moments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from lagtorch.figures.drawing import Chart, colour_bar, few_ticks, largest, note
from lagtorch.figures.flow.maps import (
    ERRORS,
    SHADES,
    draw_field,
    draw_tracers,
    map_axis,
    shade,
    shade_label,
    square_axes,
)
from lagtorch.figures.flow.modes import SIDE, Modes, cell_centres
from lagtorch.figures.flow.selection import Moments, featured_estimates, moments
from lagtorch.figures.stored import Example, StoredRow, StoredTable
from lagtorch.figures.style import GUIDE, INK, is_narrow, new_figure

_MOST_FILTERS = 3
_ARROW_AXIS = cell_centres(12)


class _Snapshot(NamedTuple):
    """`shade` is `[y, x]`, `velocity` is `[2, y, x]` on the same grid, and `arrows` is the velocity on a coarse one."""

    shade: np.ndarray
    velocity: np.ndarray
    arrows: np.ndarray


class _Scene(NamedTuple):
    """One moment. A row that diverged has no estimate."""

    truth: _Snapshot
    estimates: dict[StoredRow, _Snapshot]
    tracers: np.ndarray

    def error(self, row: StoredRow) -> np.ndarray:
        return np.hypot(*(self.estimates[row].velocity - self.truth.velocity))


class _Scales(NamedTuple):
    shade: float
    speed: float
    error: float


def velocity_fields(table: StoredTable) -> Iterator[Chart]:
    """Draw a figure for each moment. A flow with layers gets `vorticity_fields` instead."""
    example = table.example
    if example is None or Modes.of(example.truth).layer_count > 1:
        return
    if not (rows := featured_estimates(example, 1 if is_narrow() else _MOST_FILTERS)):
        return
    chosen = moments(example)
    scenes = {level: _scene(example, rows, frame) for level, frame in chosen.frames.items()}
    scales = _scales(list(scenes.values()))
    label = shade_label(Modes.of(example.truth))
    caption = (
        f"Top: true and estimated velocity of seed {example.seed} (arrows), over the {label.lower()} (colour), with "
        "the tracers as yellow dots. Bottom: the moment shown, and each estimate minus the truth. Arrows and colours "
        "have the same scale in all panels and at all moments."
    )
    for level, scene in scenes.items():
        figure, corner = _draw_scene(scene, rows, scales, label)
        _draw_timeline(corner, example.truth["window_times"], chosen, level)
        time = example.truth["window_times"][chosen.frames[level]]
        yield Chart(f"fields_{level}", f"Velocity with {level} {chosen.quantity}, t = {time:.1f}", caption, figure)


def _scene(example: Example, rows: list[StoredRow], frame: int) -> _Scene:
    truth = Modes.of(example.truth)
    axis = map_axis(truth)

    def snapshot(modes: Modes, state: np.ndarray) -> _Snapshot:
        return _Snapshot(
            shade(modes, state, truth, axis), modes.velocity(state, axis), modes.velocity(state, _ARROW_AXIS)
        )

    estimates = {
        row: snapshot(Modes.of(arrays), arrays["window_mean"][frame])
        for row, arrays in example.estimates.items()
        if row in rows and "window_mean" in arrays
    }
    true = snapshot(truth, example.truth["window_states"][frame])
    return _Scene(true, estimates, example.truth["window_positions"][frame])


def _scales(scenes: list[_Scene]) -> _Scales:
    """Let the truth set the scales, so that an estimate that is far off saturates and leaves the others legible."""
    speed = largest(np.hypot(*scene.truth.velocity) for scene in scenes)
    errors = [scene.error(row) for scene in scenes for row in scene.estimates]
    error = largest([error for error in errors if error.max() < 2 * speed] or errors)
    return _Scales(largest(scene.truth.shade for scene in scenes), speed, error)


def _draw_scene(scene: _Scene, rows: list[StoredRow], scales: _Scales, label: str) -> tuple[Figure, Axes]:
    """Return the figure, and the free panel below the truth."""
    title_lines = max(row.stacked_name(24).count("\n") for row in rows)
    figure = new_figure(4.85 + 0.17 * title_lines, 3.3 + 1.9 * len(rows), maps=True)
    top, bottom = figure.subplots(2, 1 + len(rows))
    colour_bar(top[-1], draw_field(top[0], scene.truth.shade, SHADES, -scales.shade, scales.shade), label)
    arrows = _draw_motion(top[0], scene.truth.arrows, scene.tracers, scales.speed)
    speed = float(f"{0.8 * scales.speed:.1g}")
    top[0].quiverkey(arrows, 0.42, -0.07, speed, f"speed {speed:g}", labelpos="E", labelsep=0.05)
    top[0].set_title("truth")
    square_axes(top[0], left=True)
    errors = []
    for row, upper, lower in zip(rows, top[1:], bottom[1:], strict=True):
        if estimate := scene.estimates.get(row):
            draw_field(upper, estimate.shade, SHADES, -scales.shade, scales.shade)
            _draw_motion(upper, estimate.arrows, scene.tracers, scales.speed)
            errors.append(draw_field(lower, scene.error(row), ERRORS, 0, scales.error))
            _draw_motion(lower, estimate.arrows - scene.truth.arrows, scene.tracers, scales.speed)
            lower.set_title(f"error, RMS {np.sqrt(np.mean(scene.error(row) ** 2)):.3g}")
        else:
            note(upper, row.trouble)
            note(lower, row.trouble)
        upper.set_title(row.stacked_name(24))
        square_axes(upper)
        square_axes(lower, bottom=True)
    if errors:
        colour_bar(bottom[-1], errors[0], "Size of velocity error")
    return figure, bottom[0]


def _draw_motion(axes: Axes, arrows: np.ndarray, tracers: np.ndarray, fastest: float) -> Quiver:
    """Draw the tracers, and arrows that about meet at the speed `fastest`. Far longer arrows are left out."""
    draw_tracers(axes, tracers).set_clip_on(False)
    arrows = np.where(np.hypot(*arrows) < 4 * fastest, arrows, np.nan)
    scale = fastest / (1.25 * SIDE / len(_ARROW_AXIS))
    return axes.quiver(
        _ARROW_AXIS,
        _ARROW_AXIS,
        *arrows,
        angles="xy",
        scale_units="xy",
        scale=scale,
        pivot="mid",
        color=INK,
        width=0.0052,
        headwidth=4,
        headlength=4,
        headaxislength=3.6,
        minlength=0.5,
    )


def _draw_timeline(axes: Axes, times: np.ndarray, chosen: Moments, level: str) -> None:
    frame = chosen.frames[level]
    axes.plot(times, chosen.strength, color=GUIDE, linewidth=0.8)
    axes.plot(times[frame], chosen.strength[frame], "s", color=INK, clip_on=False, zorder=3)
    axes.set(xmargin=0, ylim=(0, None), ylabel=chosen.axis_label, box_aspect=1)
    axes.set_xlabel("Time t", labelpad=1)
    few_ticks(axes)
