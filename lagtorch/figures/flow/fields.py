"""Maps of the truth beside its estimates and their errors, with the tracers."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from lagtorch.figures.drawing import Chart, colour_bar, colour_limit, draw_arrows, few_ticks, largest, note
from lagtorch.figures.flow.maps import ERRORS, SHADES, draw_field, draw_tracers, shade, shade_label, square_axes
from lagtorch.figures.flow.modes import cell_centres, layer_name
from lagtorch.figures.flow.selection import Moments, featured_estimates, moments
from lagtorch.figures.stored import Example, StoredTable
from lagtorch.figures.style import GUIDE, INK, is_narrow, new_figure

_MOST_FILTERS = 3
_ARROW_AXIS = cell_centres(12)


class _Scene:
    """The fields at one frame of the window, by column. The truth has column 0. A row that diverged has none."""

    def __init__(self, example: Example, frame: int) -> None:
        self.truth = example.true.modes
        self.rows = featured_estimates(example, 1 if is_narrow() else _MOST_FILTERS)
        self.time = example.truth["window_times"][frame]
        self.tracers = example.truth["window_positions"][frame]
        self.shades = {}  # by layer and column
        self.arrows = {}
        velocities = {}
        axis = cell_centres(int(np.clip(8 * self.truth.max_wavenumber, 96, 384)))  # fine enough for the shortest waves
        for column, window in enumerate([example.true, *map(example.windows.get, self.rows)]):
            if window:
                state = window.states[frame]
                velocities[column] = window.modes.velocity(state, axis)
                self.arrows[column] = window.modes.velocity(state, _ARROW_AXIS)
                for layer in range(window.modes.layer_count):
                    self.shades[layer, column] = shade(window.modes, state, self.truth, axis, layer)
        true = velocities.pop(0)
        self.speed = np.hypot(*true)
        self.errors = {column: np.hypot(*(velocity - true)) for column, velocity in velocities.items()}

    def draw(self, limits: Sequence[float], error_limit: float) -> np.ndarray:
        """Draw a line of maps for each layer, on a scale of ± its limit, and one line of errors.

        Returns:
            The grid of panels. The one in the lower left corner is still empty.
        """
        titles = ["truth", *(row.stacked_name(24) for row in self.rows)]
        last = len(limits)
        height = 2.85 + 2 * last + 0.17 * max(title.count("\n") for title in titles)
        grid = new_figure(height, 1.4 + 1.9 * len(titles), maps=True).subplots(last + 1, len(titles), squeeze=False)
        for (layer, column), field in self.shades.items():
            draw_field(grid[layer, column], field, SHADES, -limits[layer], limits[layer])
        for column, error in self.errors.items():
            draw_field(grid[last, column], error, ERRORS, 0, error_limit)
            grid[last, column].set_title(f"error, RMS {_rms(error)}")
        for (line, column), axes in np.ndenumerate(grid):
            if (line, column) == (last, 0):
                continue
            square_axes(axes, left=column == 0, bottom=line == last)
            if not axes.images:
                note(axes, "not estimated" if column in self.errors else self.rows[column - 1].trouble)
            elif line in (0, last):
                draw_tracers(axes, self.tracers).set_clip_on(False)
        for axes, title in zip(grid[0], titles, strict=True):
            axes.set_title(title)
        for layer, line in enumerate(grid[:last]):
            name = f", {layer_name(layer, last)}" if last > 1 else ""
            colour_bar(line[-1], line[0].images[0], shade_label(self.truth) + name)
        if self.errors:
            colour_bar(grid[last, -1], grid[last, min(self.errors)].images[0], "Size of velocity error")
        return grid


def velocity_fields(table: StoredTable) -> Iterator[Chart]:
    """Draw a flow of one layer, with arrows, at each of a few telling moments."""
    example = table.example
    if example is None or not example.windows or example.true.modes.layer_count > 1:
        return
    chosen = moments(example)
    scenes = {level: _Scene(example, frame) for level, frame in chosen.frames.items()}
    # The truth sets the scales, so that an estimate that is far off saturates and leaves the others legible.
    limit = largest(scene.shades[0, 0] for scene in scenes.values())
    fastest = largest(scene.speed for scene in scenes.values())
    errors = [error for scene in scenes.values() for error in scene.errors.values()]
    error_limit = largest([error for error in errors if error.max() < 2 * fastest] or errors)
    caption = (
        f"Top: true and estimated velocity of seed {example.seed} (arrows), over the "
        f"{shade_label(example.true.modes).lower()} (colour), with the tracers as yellow dots. Bottom: the moment "
        "shown, and each estimate minus the truth. Arrows and colours have the same scale in all panels and at all "
        "moments."
    )
    for level, scene in scenes.items():
        top, bottom = scene.draw([limit], error_limit)
        arrows = draw_arrows(top[0], _ARROW_AXIS, _ARROW_AXIS, scene.arrows[0], fastest)
        speed = float(f"{0.8 * fastest:.1g}")
        top[0].quiverkey(arrows, 0.42, -0.07, speed, f"speed {speed:g}", labelpos="E", labelsep=0.05)
        for column in scene.errors:
            draw_arrows(top[column], _ARROW_AXIS, _ARROW_AXIS, scene.arrows[column], fastest)
            draw_arrows(bottom[column], _ARROW_AXIS, _ARROW_AXIS, scene.arrows[column] - scene.arrows[0], fastest)
        _draw_timeline(bottom[0], example.truth["window_times"], chosen, level)
        title = f"Velocity with {level} {chosen.quantity}, t = {scene.time:.1f}"
        yield Chart(f"fields_{level}", title, caption, top[0].figure)


def vorticity_fields(table: StoredTable) -> Iterator[Chart]:
    """Draw a flow of several layers at the last stored moment."""
    example = table.example
    if example is None or example.true.modes.layer_count == 1:
        return
    scene = _Scene(example, example.frames[-1])
    fastest = colour_limit(scene.speed)
    limits = [colour_limit(scene.shades[layer, 0]) for layer in range(scene.truth.layer_count)]
    corner = scene.draw(limits, fastest)[-1, 0]
    draw_field(corner, scene.speed, ERRORS, 0, fastest)
    draw_tracers(corner, scene.tracers)
    square_axes(corner, left=True, bottom=True)
    corner.set_title(f"true speed, RMS {_rms(scene.speed)}")
    caption = (
        f"Seed {example.seed}. The tracers (yellow dots) drift in the top layer, and nothing observes what lies below. "
        "The last line shows the top layer's true speed and, on the same scale, the size of each velocity error."
    )
    yield Chart("vorticity", f"Vorticity at t = {scene.time:.1f}", caption, corner.figure)


def _rms(field: np.ndarray) -> str:
    return f"{np.sqrt(np.mean(field**2)):.3g}"


def _draw_timeline(axes: Axes, times: np.ndarray, chosen: Moments, level: str) -> None:
    frame = chosen.frames[level]
    axes.plot(times, chosen.strength, color=GUIDE, linewidth=0.8)
    axes.plot(times[frame], chosen.strength[frame], "s", color=INK, clip_on=False, zorder=3)
    axes.set(xmargin=0, ylim=(0, None), ylabel=chosen.axis_label, box_aspect=1)
    axes.set_xlabel("Time t", labelpad=1)
    few_ticks(axes)
