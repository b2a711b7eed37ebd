"""A short GIF of the truth and its estimates, with the tracers drifting."""

import io
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgb
from PIL import Image
from scipy.interpolate import make_interp_spline

from lagtorch.figures.drawing import Chart, colour_bar, colour_limit
from lagtorch.figures.flow.maps import SHADES, TRACER_COLOR, draw_field, draw_tracers, shade, shade_label, square_axes
from lagtorch.figures.flow.modes import SIDE, cell_centres
from lagtorch.figures.flow.selection import featured, moments
from lagtorch.figures.glossary import KNOWLEDGE
from lagtorch.figures.stored import Example, StoredRow, StoredTable, Window
from lagtorch.figures.style import INK, freeze_layout, headline, new_figure, plain
from lagtorch.results.rows import counted

_MOST_BYTES = 1_900_000
_MOST_BYTES_OF_TURBULENCE = 3_900_000
_FRAMES = 100
_MILLISECONDS = 80
_DPI = 100
_PIXELS = 256
_GLIDE = 0.17  # how far a typical tracer may move from one frame to the next; less among small eddies
_TITLE = 34  # characters
_TAIL = 12  # frames
_MOST_TAILS = 48  # over a field, which more would hide
# Flat bands of colour read as contours, and compress many times better than smooth shading or arrows would.
_BANDS = SHADES(np.linspace(0, 1, 13))


def animation(table: StoredTable) -> Iterator[Chart]:
    """Animate the truth beside two estimates, or for a layered flow beside the tracks and the best estimate."""
    example = table.example
    if example is None:
        return
    rows = featured([row for row, window in example.windows.items() if not np.isnan(window.states).any()], 2)
    if not rows:
        return
    if example.true.modes.layer_count == 1:
        titles = ["truth", *(_title(row, rows) for row in rows)]
        windows = [example.true, *map(example.windows.get, rows)]
        most_bytes = _MOST_BYTES
    else:
        observed = f"what is observed: {counted(table.problem.tracers, 'tracer')}"
        titles = ["true flow, upper layer", observed, plain(f"estimate by {rows[0].key.filter}", _TITLE)]
        windows = [example.true, None, example.windows[rows[0]]]
        most_bytes = _MOST_BYTES_OF_TURBULENCE
    content = encode_gif(list(_frames(example, windows, titles, table.problem.title)), most_bytes)
    caption = f"Seed {example.seed}. The yellow dots are the tracers, whose tracks are all that the filters observe."
    yield Chart("animation", "Truth and estimate in motion", caption, content)


def encode_gif(frames: list[Image.Image], most_bytes: int) -> bytes:
    """Make a looping GIF, and cut its end off until the file fits."""
    while True:
        buffer = io.BytesIO()
        frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS, loop=0)
        if buffer.tell() <= most_bytes or len(frames) == 1:
            return buffer.getvalue()
        frames = frames[: max(1, int(0.98 * len(frames) * most_bytes / buffer.tell()))]


def unwrap(positions: np.ndarray) -> np.ndarray:
    """Undo the jumps of tracks `[T, L, 2]` at the edges of the square. Gaps, which are NaN, stay gaps."""
    crossings = np.nan_to_num(np.round(np.diff(positions, axis=0, prepend=positions[:1]) / SIDE))
    return positions - SIDE * crossings.cumsum(axis=0)


def tail_segments(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut unwrapped paths `[T, L, 2]` into segments `[S, 2, 2]` that end inside the square, with tapering widths."""
    ends = paths[1:] % SIDE
    segments = np.stack([ends - np.diff(paths, axis=0), ends], axis=2)
    widths = np.linspace(0.2, 1.8, _TAIL)[_TAIL - len(ends) :]
    return segments.reshape(-1, 2, 2), np.repeat(widths, paths.shape[1])


def _title(row: StoredRow, rows: list[StoredRow]) -> str:
    told = f"{row.name}: {KNOWLEDGE.get(row.summary.knows, '')}"
    knowledge_differs = len({other.summary.knows for other in rows}) > 1
    return plain(told if knowledge_differs and len(told) <= _TITLE else row.name, _TITLE)


def _interpolate(times: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray | float], np.ndarray]:
    """Join stored frames by a cubic spline, or by straight lines if they have gaps."""
    degree = min(3 if np.isfinite(values).all() else 1, len(times) - 1)
    return make_interp_spline(times, values, degree, check_finite=False)


def _field(example: Example, window: Window) -> Callable[[float], np.ndarray]:
    """Make the function that gives the shaded field at any time."""
    state_at = _interpolate(example.truth["window_times"], window.states)
    return lambda time: shade(window.modes, state_at(time), example.true.modes, cell_centres(_PIXELS))


class _Panel:
    """A map, and those of its artists that change. Without a `window`, it shows the tracks alone."""

    def __init__(self, axes: Axes, example: Example, window: Window | None, limit: float) -> None:
        self.field = _field(example, window) if window else None
        self.image = draw_field(axes, np.full((1, 1), np.nan), ListedColormap(_BANDS), -limit, limit)
        self.image.set_interpolation("nearest")
        self.tails = LineCollection([], colors=INK, capstyle="round")
        axes.add_collection(self.tails, autolim=False)
        self.dots = draw_tracers(axes, example.truth["window_positions"][0], scale=1.4)
        square_axes(axes)
        self.artists = [self.image, self.tails, self.dots, *axes.spines.values()]

    def show(self, time: float, paths: np.ndarray) -> None:
        """Move on to `time`, at which the tracers' `paths`, `[T, L, 2]`, end."""
        self.dots.set_data((paths[-1] % SIDE).T)
        if self.field:
            self.image.set_data(self.field(time))
        few = paths.shape[1] <= _MOST_TAILS
        if few or not self.field:
            segments, widths = tail_segments(paths)
            self.tails.set(segments=segments, linewidths=widths if few else 0.6 * widths)


def _frames(example: Example, windows: list[Window | None], titles: list[str], heading: str) -> Iterator[Image.Image]:
    stored = example.truth["window_times"]
    positions = unwrap(example.truth["window_positions"])
    times, step = _timing(example, positions)
    paths = _interpolate(stored, positions)
    limit = colour_limit(np.array(list(map(_field(example, example.true), times[::5]))))
    figure = new_figure(3.05, 0.8 + 2.7 * len(windows), maps=True)
    figure.set_dpi(_DPI)
    grid = figure.subplots(1, len(windows))
    panels = [_Panel(axes, example, window, limit) for axes, window in zip(grid, windows, strict=True)]
    for axes, title in zip(grid, titles, strict=True):
        axes.set_title(title, fontsize="large")
    colour_bar(grid[-1], panels[0].image, shade_label(example.true.modes))
    headline(figure, heading)
    freeze_layout(figure)
    # The clock is on a line with the panels, because a GIF stores only the rectangle that changes.
    clock = grid[0].text(0.03, 0.03, "", transform=grid[0].transAxes, bbox={"color": "white", "pad": 2})

    # Only what moves is drawn again, over a saved background.
    canvas = FigureCanvasAgg(figure)
    moving = [*(artist for panel in panels for artist in panel.artists), clock]
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    palette = _palette()
    for time in times:
        canvas.restore_region(background)
        clock.set_text(f"t = {time:.1f}")
        for panel in panels:
            panel.show(time, paths(np.maximum(stored[0], time + step * np.arange(-_TAIL, 1))))
        for artist in moving:
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)


def _timing(example: Example, positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Choose times around the window's strongest moment, and their spacing: close enough for the tracers to glide."""
    stored = example.truth["window_times"]
    moves = np.linalg.norm(np.diff(positions, axis=0), axis=-1)
    move = np.nanmean(moves) if np.isfinite(moves).any() else 0.0
    glide = _GLIDE * np.clip(10 / example.true.modes.max_wavenumber, 0.4, 1)
    step = (stored[1] - stored[0]) * glide / max(move, glide)
    span = min(np.ptp(stored), step * (_FRAMES - 1))
    centred = stored[moments(example).frames["strong"]] - span / 2
    start = min(max(centred, stored[0] + _TAIL * step), stored[-1] - span)  # with tails from the first frame on
    return start + step * np.arange(round(span / step) + 1), step


def _palette() -> Image.Image:
    """Make one palette for all frames, so that nothing flickers: the bands, the tracers' colour, and some greys."""
    ink = np.array(to_rgb(INK))
    greys = ink + np.linspace(0, 1, 6)[:, None] * (1 - ink)
    colors = np.concatenate([_BANDS[:, :3], greys, [to_rgb(TRACER_COLOR)]])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * colors).round().astype(np.uint8).tobytes())
    return palette
