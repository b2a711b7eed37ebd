"""A short GIF of the truth and its estimates, with the tracers drifting."""

import io
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from PIL import Image
from scipy.interpolate import CubicSpline

from lagtorch.figures.cases import Case, Example, Row
from lagtorch.figures.flow_map import EXTENT, SHADES, TRACER, shade, shade_label, tracer_size
from lagtorch.figures.glossary import KNOWLEDGE
from lagtorch.figures.marks import Chart, frame, headline, largest
from lagtorch.figures.modes import SIDE, Modes, cell_centres
from lagtorch.figures.selection import featured, moments
from lagtorch.figures.style import INK, freeze_layout, new_figure, plain
from lagtorch.results.store import Arrays

MOST_BYTES = 1_900_000
_FRAMES = 84
_MILLISECONDS = 90
_DPI = 100
_PIXELS = 240
_GLIDE = 0.17  # how far a typical tracer moves from one frame to the next
_TITLE = 34  # characters
_TAIL = 12  # frames
_MOST_TAILS = 48
# Flat bands of colour read as contours, and compress many times better than smooth shading or arrows would.
_BANDS = SHADES(np.linspace(0, 1, 13))


def animation(case: Case) -> Iterator[Chart]:
    example = case.example
    if example is None or not (rows := featured(example.holding("window_mean"), 2)):
        return
    frames = list(_frames(case, example, rows))
    caption = (
        f"Seed {example.record.seed}. The yellow dots are the tracers, whose tracks are all that the filters observe."
    )
    yield Chart("animation", "Truth and estimate in motion", caption, encode_gif(frames))


def encode_gif(frames: list[Image.Image], most_bytes: int = MOST_BYTES) -> bytes:
    """Cuts the end off until the file fits."""
    while True:
        buffer = io.BytesIO()
        options = {"duration": _MILLISECONDS, "loop": 0, "optimize": False}
        frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], **options)
        if buffer.tell() <= most_bytes or len(frames) == 1:
            return buffer.getvalue()
        frames = frames[: max(1, int(0.98 * len(frames) * most_bytes / buffer.tell()))]


def tail_segments(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unwrapped paths [T, L, 2] as segments [S, 2, 2] that end inside the square, and widths that taper with age."""
    ends = paths[1:] % SIDE
    segments = np.stack([ends - np.diff(paths, axis=0), ends], axis=2)
    widths = np.linspace(0.2, 1.8, _TAIL)[_TAIL - len(ends) :]
    return segments.reshape(-1, 2, 2), np.repeat(widths, paths.shape[1])


class _View:
    """One panel, and the artists of it that change."""

    def __init__(self, axes: Axes, title: str, shade: Callable[[float], np.ndarray], limit: float) -> None:
        self.shade = shade
        colors = ListedColormap(_BANDS)
        self.image = axes.imshow(
            [[0.0]], colors, origin="lower", extent=EXTENT, interpolation="nearest", clim=(-limit, limit)
        )
        self.tails = axes.add_collection(LineCollection([], colors=INK, capstyle="round"), autolim=False)
        (self.dots,) = axes.plot([], [], **TRACER)
        axes.set(xticks=[], yticks=[], xlim=EXTENT[:2], ylim=EXTENT[2:])
        axes.set_title(title, fontsize=10)
        frame(axes)
        self.artists = [self.image, self.tails, self.dots, *axes.spines.values()]

    def show(self, time: float, paths: np.ndarray) -> None:
        """`paths` is [T, L, 2], and ends at `time`."""
        self.image.set_data(self.shade(time))
        self.dots.set(data=(paths[-1] % SIDE).T, markersize=1.4 * tracer_size(paths.shape[1]))
        if paths.shape[1] <= _MOST_TAILS:
            segments, widths = tail_segments(paths)
            self.tails.set(segments=segments, linewidths=widths)


def _frames(case: Case, example: Example, rows: list[Row]) -> Iterator[Image.Image]:
    stored, positions = example.truth["window_times"], np.unwrap(example.truth["window_positions"], axis=0)
    times, step = _timing(example, positions)
    paths = CubicSpline(stored, positions)
    figure, views = _stage(case, example, rows, times)
    # On a line with the panels: a GIF stores only the rectangle that changes.
    clock = figure.axes[0].text(0.03, 0.03, "", transform=figure.axes[0].transAxes, bbox={"color": "white", "pad": 2})

    # Only what moves is drawn again, over a saved background.
    moving = [*(artist for view in views for artist in view.artists), clock]
    for artist in moving:
        artist.set_animated(True)
    canvas, palette = FigureCanvasAgg(figure), _palette()
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for time in times:
        canvas.restore_region(background)
        clock.set_text(f"t = {time:.1f}")
        for view in views:
            view.show(time, paths(np.maximum(stored[0], time + step * np.arange(-_TAIL, 1))))
        for artist in moving:
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)


def _timing(example: Example, positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Times around the window's strongest moment, and their spacing: close enough for the tracers to glide."""
    stored = example.truth["window_times"]
    move = float(np.linalg.norm(np.diff(positions, axis=0), axis=-1).mean())
    step = (stored[1] - stored[0]) * _GLIDE / max(move, _GLIDE)
    span = min(np.ptp(stored), step * (_FRAMES - 1))
    start = np.clip(stored[moments(example).frames["strong"]] - span / 2, stored[0], stored[-1] - span)
    return start + step * np.arange(round(span / step) + 1), step


def _stage(case: Case, example: Example, rows: list[Row], times: np.ndarray) -> tuple[Figure, list[_View]]:
    truth, axis = Modes.of(example.truth), cell_centres(_PIXELS)

    def shading(arrays: Arrays, name: str) -> Callable[[float], np.ndarray]:
        modes, states = Modes.of(arrays), CubicSpline(example.truth["window_times"], arrays[name])
        return lambda time: shade(modes, states(time), truth, axis)

    true = shading(example.truth, "window_states")
    limit = 0.8 * largest(map(true, times[::5]))
    figure = new_figure(3.0, 0.8 + 2.45 * (1 + len(rows)))
    figure.set_dpi(_DPI)
    panels = figure.subplots(1, 1 + len(rows))
    views = [_View(panels[0], "truth", true, limit)]
    levels = {row.records[0].knows for row in rows}
    for row, axes in zip(rows, panels[1:], strict=True):
        told = f"{row.name}: {KNOWLEDGE.get(row.records[0].knows, '')}"
        title = told if len(levels) > 1 and len(told) <= _TITLE else row.name
        views.append(_View(axes, plain(title, _TITLE), shading(example.estimates[row], "window_mean"), limit))
    figure.colorbar(views[0].image, cax=panels[-1].inset_axes((1.04, 0, 0.045, 1)), label=shade_label(truth))
    headline(figure, case.heading)
    freeze_layout(figure)
    return figure, views


def _palette() -> Image.Image:
    """One palette for all frames, so that nothing flickers: the bands, the tracers' colour, and greys for edges."""
    ink = np.array(to_rgb(INK))
    greys = ink + np.linspace(0, 1, 6)[:, None] * (1 - ink)
    colors = np.concatenate([_BANDS[:, :3], greys, [to_rgb(TRACER["markerfacecolor"])]])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * colors).round().astype(np.uint8).tobytes())
    return palette
