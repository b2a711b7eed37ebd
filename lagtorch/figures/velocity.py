"""Velocity fields with the tracers: truth, estimates and errors at a few telling moments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.quiver import Quiver

from lagtorch.figures.cases import Case, Example, Row
from lagtorch.figures.flow_map import (
    ERRORS,
    EXTENT,
    SHADES,
    TRACER,
    Snapshot,
    draw_arrows,
    shade_label,
    snapshot,
    tracer_size,
)
from lagtorch.figures.marks import Chart, headline, largest, note, square_axes, stacked_label
from lagtorch.figures.modes import Modes
from lagtorch.figures.selection import Moments, featured, moments
from lagtorch.figures.style import GUIDE, INK, new_figure

_MOST_FILTERS = 3


class _Scene(NamedTuple):
    truth: Snapshot
    estimates: dict[Row, Snapshot | None]
    tracers: np.ndarray

    def error(self, estimate: Snapshot) -> np.ndarray:
        return np.hypot(*(estimate.velocity - self.truth.velocity))


class _Scales(NamedTuple):
    shade: float
    speed: float
    error: float


def velocity_fields(case: Case) -> Iterator[Chart]:
    example = case.example
    if example is None or not (holding := example.holding("window_mean")):
        return
    rows = featured([row for row in example.estimates if row in holding or row.trouble], _MOST_FILTERS)
    chosen = moments(example)
    scenes = {level: _scene(example, rows, frame) for level, frame in chosen.frames.items()}
    scales = _scales(list(scenes.values()))
    label = shade_label(Modes.of(example.truth))
    for level, scene in scenes.items():
        time = example.truth["window_times"][chosen.frames[level]]
        figure, corner = _draw_scene(scene, scales, label)
        _draw_timeline(corner, example, chosen, level)
        headline(figure, f"{case.heading}: {level} {chosen.quantity}, t = {time:.1f}")
        caption = (
            f"Top: true and estimated velocity of seed {example.record.seed} (arrows), over the {label[0].lower()}"
            f"{label[1:]} (colour), with the tracers as yellow dots. Bottom: the moment shown, and each estimate minus "
            "the truth. Arrows and colours have the same scale in all panels and at all moments."
        )
        yield Chart(f"fields_{level}", f"Velocity field: {level} {chosen.quantity}", caption, figure)


def _scene(example: Example, rows: list[Row], frame: int) -> _Scene:
    truth = Modes.of(example.truth)
    estimates = {
        row: snapshot(Modes.of(arrays), arrays["window_mean"][frame], truth) if "window_mean" in arrays else None
        for row, arrays in ((row, example.estimates[row]) for row in rows)
    }
    true = snapshot(truth, example.truth["window_states"][frame], truth)
    return _Scene(true, estimates, example.truth["window_positions"][frame])


def _scales(scenes: list[_Scene]) -> _Scales:
    """Set by the truth, so that an estimate that is far off saturates and leaves the others legible."""
    speed = largest(np.hypot(*scene.truth.velocity) for scene in scenes)
    errors = [scene.error(estimate) for scene in scenes for estimate in scene.estimates.values() if estimate]
    error = largest([error for error in errors if error.max() < 2 * speed] or errors)
    return _Scales(largest(scene.truth.shade for scene in scenes), speed, error)


def _draw_scene(scene: _Scene, scales: _Scales, label: str) -> tuple[Figure, Axes]:
    """Returns the figure, and the free panel below the truth."""
    columns = 1 + len(scene.estimates)
    figure = new_figure(
        4.85 + 0.17 * max(stacked_label(row, 24).count("\n") for row in scene.estimates), 1.4 + 1.9 * columns
    )
    top, bottom = figure.subplots(2, columns)
    shading = _draw_field(top[0], scene.truth, scene.tracers, scales)
    square_axes(top[0], bottom=False)
    top[0].set_title("truth")
    _draw_arrow_key(top[0], scales.speed)
    errors = None
    for (row, estimate), upper, lower in zip(scene.estimates.items(), top[1:], bottom[1:], strict=True):
        if estimate is None:
            note(upper, row.trouble)
            note(lower, row.trouble)
        else:
            _draw_field(upper, estimate, scene.tracers, scales)
            errors = lower.imshow(
                scene.error(estimate), origin="lower", extent=EXTENT, cmap=ERRORS, clim=(0, scales.error)
            )
            draw_arrows(lower, estimate.arrows - scene.truth.arrows, scales.speed)
            _draw_tracers(lower, scene.tracers)
            lower.set_title(f"error, RMS {np.sqrt(np.mean(scene.error(estimate) ** 2)):.3g}")
        square_axes(upper, left=False, bottom=False)
        square_axes(lower, left=False)
        upper.set_title(stacked_label(row, 24))
    figure.colorbar(shading, cax=top[-1].inset_axes((1.05, 0, 0.06, 1)), label=label)
    if errors:
        figure.colorbar(errors, cax=bottom[-1].inset_axes((1.05, 0, 0.06, 1)), label="Size of velocity error")
    return figure, bottom[0]


def _draw_field(axes: Axes, field: Snapshot, tracers: np.ndarray, scales: _Scales) -> AxesImage:
    image = axes.imshow(field.shade, origin="lower", extent=EXTENT, cmap=SHADES, clim=(-scales.shade, scales.shade))
    draw_arrows(axes, field.arrows, scales.speed)
    _draw_tracers(axes, tracers)
    return image


def _draw_arrow_key(axes: Axes, fastest: float) -> None:
    speed = float(f"{0.8 * fastest:.1g}")
    arrows = next(artist for artist in axes.collections if isinstance(artist, Quiver))
    axes.quiverkey(
        arrows, 0.42, -0.07, speed, f"speed {speed:g}", labelpos="E", labelsep=0.05, fontproperties={"size": 8}
    )


def _draw_tracers(axes: Axes, tracers: np.ndarray) -> None:
    axes.plot(*tracers.T, markersize=tracer_size(len(tracers)), clip_on=False, in_layout=False, zorder=3, **TRACER)


def _draw_timeline(axes: Axes, example: Example, chosen: Moments, level: str) -> None:
    times, frame = example.truth["window_times"], chosen.frames[level]
    axes.plot(times, chosen.strength, color=GUIDE, linewidth=0.8)
    axes.plot(times[frame], chosen.strength[frame], "s", color=INK, clip_on=False, zorder=3)
    axes.set(xlim=(times[0], times[-1]), ylim=(0, None), ylabel=chosen.axis_label, box_aspect=1)
    axes.set_xlabel("Time t", labelpad=1)
    axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
