"""A short GIF of the truth and its estimates, with the tracers drifting."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgb
from PIL import Image

from lagtorch.figures.cases import Case, Example, Row
from lagtorch.figures.flow_map import EXTENT, SHADES, TRACER, draw_arrows, shade_label, snapshot, tracer_size
from lagtorch.figures.marks import Chart, frame, headline, largest
from lagtorch.figures.modes import SIDE, Modes
from lagtorch.figures.selection import featured, moments
from lagtorch.figures.style import GUIDE, INK, freeze_layout, new_figure, plain

MOST_BYTES = 1_900_000
_FRAMES = 120
_MILLISECONDS = 70
_DPI = 100
_PIXELS = 256
_TAIL = 12  # frames
_MOST_TAILS = 48
# Flat bands of colour read as contours, and compress many times better than a smooth shading.
_BANDS = SHADES(np.linspace(0, 1, 15))
_KNOWS = {"equations": "knows the equations", "modes": "knows the modes", "nothing": "knows only the tracks"}


def animation(case: Case) -> Iterator[Chart]:
    example = case.example
    if example is None or not (rows := featured(example.holding("window_mean"), 2)):
        return
    frames = list(_frames(case, example, rows))
    caption = f"Seed {example.record.seed}. Arrows show the velocity, and yellow dots the tracers that the filters see."
    yield Chart("animation", "Truth and estimate in motion", caption, encode_gif(frames))


def encode_gif(frames: list[Image.Image], most_bytes: int = MOST_BYTES) -> bytes:
    """Cuts the end off until the file fits."""
    while True:
        buffer = io.BytesIO()
        frames[0].save(
            buffer, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS, loop=0, optimize=False
        )
        if buffer.tell() <= most_bytes or len(frames) == 1:
            return buffer.getvalue()
        frames = frames[: max(1, int(0.97 * len(frames) * most_bytes / buffer.tell()))]


class _View:
    """One panel, and the artists of it that change."""

    def __init__(self, axes: Axes, modes: Modes, states: np.ndarray, truth: Modes, limits: tuple[float, float]) -> None:
        self.modes, self.states, self.truth = modes, states, truth
        first = snapshot(modes, states[0], truth, _PIXELS)
        shading: dict[str, Any] = {
            "cmap": ListedColormap(_BANDS),
            "clim": (-limits[0], limits[0]),
            "interpolation": "nearest",
        }
        self.image = axes.imshow(first.shade, origin="lower", extent=EXTENT, **shading)
        self.arrows = draw_arrows(axes, first.arrows, limits[1], color="#444444")
        self.tails = axes.add_collection(LineCollection([], colors=INK, capstyle="round"), autolim=False)
        (self.dots,) = axes.plot([], [], **TRACER)
        axes.set(xticks=[], yticks=[], xlim=EXTENT[:2], ylim=EXTENT[2:])
        frame(axes)
        self.artists = [self.image, self.arrows, self.tails, self.dots, *axes.spines.values()]

    def show(self, index: int, paths: np.ndarray) -> None:
        field = snapshot(self.modes, self.states[index], self.truth, _PIXELS)
        self.image.set_data(field.shade)
        self.arrows.set_UVC(*field.arrows)
        tracers = paths.shape[1]
        self.dots.set(data=(paths[index] % SIDE).T, markersize=1.6 * tracer_size(tracers))
        if tracers <= _MOST_TAILS:
            segments, widths = tail_segments(paths[max(0, index - _TAIL) : index + 1])
            self.tails.set(segments=segments, linewidths=widths)


def tail_segments(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unwrapped paths [T, L, 2] as segments [S, 2, 2] that end inside the square, and widths that taper with age."""
    ends = paths[1:] % SIDE
    segments = np.stack([ends - np.diff(paths, axis=0), ends], axis=2)
    widths = np.linspace(0.3, 2.2, _TAIL)[_TAIL - len(ends) :]
    return segments.reshape(-1, 2, 2), np.repeat(widths, paths.shape[1])


def _timing(example: Example, paths: np.ndarray) -> np.ndarray:
    """Fractional frames of the window, around its strongest moment, and close enough for the tracers to glide."""
    last = len(paths) - 1
    stride = min(1.0, 0.16 / largest([np.linalg.norm(np.diff(paths, axis=0), axis=-1).mean(keepdims=True)]))
    span = min(last, stride * (_FRAMES - 1))
    start = np.clip(moments(example).frames["strong"] - span / 2, 0, last - span)
    return np.linspace(start, start + span, int(round(span / stride)) + 1)


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values` at fractional places of its first axis."""
    lower = np.minimum(places.astype(int), len(values) - 2)
    share = (places - lower).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[lower] + share * values[lower + 1]


def _frames(case: Case, example: Example, rows: list[Row]) -> Iterator[Image.Image]:
    truth = Modes.of(example.truth)
    paths = np.unwrap(example.truth["window_positions"], axis=0)
    places = _timing(example, paths)
    paths, times, states = (
        _between(a, places) for a in (paths, example.truth["window_times"], example.truth["window_states"])
    )
    fields = [snapshot(truth, state, truth, 32) for state in states]
    limits = (0.9 * largest(f.shade for f in fields), 0.9 * largest(np.hypot(*f.velocity) for f in fields))

    figure = new_figure(3.4, 0.8 + 2.7 * (1 + len(rows)))
    figure.set_dpi(_DPI)
    panels = figure.subplots(1, 1 + len(rows))
    views = [_View(panels[0], truth, states, truth, limits)]
    panels[0].set_title("truth", fontsize=10.5)
    for row, axes in zip(rows, panels[1:], strict=True):
        arrays = example.estimates[row]
        views.append(_View(axes, Modes.of(arrays), _between(arrays["window_mean"], places), truth, limits))
        axes.set_title(plain(f"{row.name}: {_KNOWS.get(row.records[0].knows, '')}", 36), fontsize=10.5)
    figure.colorbar(views[0].image, cax=panels[-1].inset_axes((1.04, 0, 0.045, 1)), label=shade_label(truth))
    headline(figure, case.heading)
    freeze_layout(figure)
    clock = figure.text(0.99, 0.985, "", ha="right", va="top", color=GUIDE, fontsize=10.5)

    # Only what moves is drawn again, over a saved background.
    moving = [clock, *(artist for view in views for artist in view.artists)]
    for artist in moving:
        artist.set_animated(True)
    canvas, palette = FigureCanvasAgg(figure), _palette()
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for index, time in enumerate(times):
        canvas.restore_region(background)
        clock.set_text(f"t = {time:.1f}")
        for view in views:
            view.show(index, paths)
        for artist in moving:
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)


def _palette() -> Image.Image:
    """One palette for all frames, so that nothing flickers: the bands, and their blends with ink for smooth edges."""
    ink = np.array(to_rgb(INK))
    bands = _BANDS[:, :3]
    greys = ink + np.linspace(0, 1, 8)[:, None] * (1 - ink)
    colors = np.concatenate([bands, 0.62 * bands[::2] + 0.38 * ink, greys, [to_rgb(TRACER["markerfacecolor"])]])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * colors).round().astype(np.uint8).tobytes())
    return palette
