"""Charts of the estimated field: at one time, through time and in the mean, and of the tracks behind it."""

import io
import math
from collections.abc import Iterator

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from lagtorch.drifters.io.fixes import iso_times
from lagtorch.drifters.model.steps import segment_numbers
from lagtorch.drifters.report.canvas import LAND, UNKNOWN, Canvas
from lagtorch.drifters.report.units import ReportUnits
from lagtorch.drifters.result import Assimilation
from lagtorch.errors import LagtorchError
from lagtorch.figures.drawing import legend_below, legend_entry
from lagtorch.figures.style import BLUE, DIVERGING, ERROR, GUIDE, ORANGE, RED, freeze_layout, new_figure

MOST_FRAMES = 16
_MOST_FIXES = 100_000
_CROWD = 50  # drifters, from which their marks are smaller
_TAIL = 0.06  # of the record
# It is coloured even at zero, so that still water does not look like water about which nothing is known.
_SPEED = ListedColormap(matplotlib.colormaps["YlGnBu"](np.linspace(0.04, 0.72, 256)))

Faded = tuple[np.ndarray, np.ndarray]  # values at the pixels, and their opacity


class Charts:
    """The charts of one result. They share their extent and their scales of colour."""

    def __init__(self, result: Assimilation) -> None:
        if result.drawing is None:
            raise LagtorchError("A dry run has no field to draw. Run again without dry_run.")
        if result.velocity is None:
            raise LagtorchError("The fit's velocity.nc is missing or was changed. Put it back beside fit.npz.")
        self.field = result.velocity
        self.drawing = result.drawing
        self.units = ReportUnits.of(result.summary["units"])
        self._canvas = Canvas(self.drawing, self.units, with_land="land" in self.field)
        self._paths = self.drawing.record.paths
        self._times = self.drawing.grid.times
        self.best_known = self._find_best_known()
        frames = np.rint(np.linspace(0, len(self._times) - 1, min(MOST_FRAMES, len(self._times)))).astype(int)
        frames[np.abs(frames - self.best_known).argmin()] = self.best_known
        self.frames = frames.tolist()

    def when(self, frame: int) -> str:
        """Write the time of a frame."""
        if not self.drawing.record.fixes.dated:
            return f"t = {float(self.field['time'][frame]):g}"
        return iso_times(self._times[[frame]])[0].replace("T", " ").removesuffix("Z").removesuffix(":00") + " UTC"

    def at_one_time(self, frame: int) -> Figure:
        """Draw the speed and the direction at one time, with the drifters and where they had just been."""
        width = float(np.clip(5.6 / self._canvas.aspect, 3.2, 7.2))
        figure = new_figure(width * self._canvas.aspect + 0.66, width + 1.4, maps=True)
        figure.set_layout_engine("compressed")
        axes = figure.subplots()
        velocity, opacity = self._frame(frame)
        speeds = ScalarMappable(Normalize(0, self._largest([(velocity, opacity)])), _SPEED)
        self._canvas.draw_frame(axes)
        self._draw_speed(axes, velocity, opacity, speeds, arrows=32)
        self._draw_drifters(axes, frame)
        figure.colorbar(
            speeds, ax=axes, label="speed" + self.units.speed, aspect=30, pad=0.02, extend="max", extendfrac=0.02
        )
        axes.set_title(self.when(frame), loc="left")
        keys = []
        if opacity.min() < 1:
            keys.append(Patch(facecolor=UNKNOWN, edgecolor=GUIDE, linewidth=0.4, label="not known from the tracks"))
        if not self._canvas.is_water.all():
            keys.append(Patch(facecolor=LAND, edgecolor=GUIDE, linewidth=0.4, label="land"))
        legend_below(figure, [legend_entry("drifter", color=RED, lw=0.8, marker="o", ms=3.5, mec="white"), *keys])
        return figure

    def through_time(self) -> Iterator[bytes]:
        """Draw the speed and the vorticity at each of `frames`, as WebP images."""
        figures = self._speed_and_vorticity([self._frame(frame) for frame in self.frames])
        for frame, figure in zip(self.frames, figures, strict=True):
            figure.axes[0].set_title(self.when(frame), loc="left")
            self._draw_drifters(figure.axes[0], frame)
            freeze_layout(figure)
            buffer = io.BytesIO()
            figure.savefig(buffer, format="webp", pil_kwargs={"quality": 85, "method": 1})
            yield buffer.getvalue()

    def time_mean(self) -> Figure:
        """Draw the mean of the velocity over the written times, and its vorticity."""
        velocity = self._canvas.resample(self.drawing.velocity.mean(axis=0))
        unexplained = self.drawing.unexplained.mean(axis=0)
        opacity = self._canvas.opacity(unexplained, reference=unexplained)
        return next(self._speed_and_vorticity([(velocity, opacity)]))

    def tracks_and_error(self, frame: int) -> Figure:
        """Draw all tracks, and the standard error at one time."""
        figure, (left, right) = self._two_panels()
        held_out = self.drawing.held_out
        is_hidden = np.isin(self._paths.track, held_out.tracks if held_out else [])
        left.set(title="All tracks", facecolor="white")
        left.plot(*self._lines(~is_hidden).T, color=BLUE, linewidth=0.5, zorder=6, label="always used")
        if is_hidden.any():
            left.plot(*self._lines(is_hidden).T, color=ORANGE, linewidth=0.5, zorder=6, label="held out for skill")
            figure.legend(loc="lower left", bbox_to_anchor=(0.1, 0.02), ncols=2)
        error = np.hypot(self.field["u_std"][frame].to_numpy(), self.field["v_std"][frame].to_numpy())
        if not np.isfinite(error).all():
            right.set_title("This filter gives no uncertainty")
            return figure
        colours = ScalarMappable(Normalize(0, 1.5 * error.max() or 1.0), ERROR)
        self._canvas.shade(right, self._canvas.resample(error, order=1), colours, 1.0)
        self._draw_drifters(right, frame)
        right.set_title(f"Standard error at {self.when(frame)}")
        figure.colorbar(colours, ax=right, location="bottom", label="standard error" + self.units.speed, aspect=30)
        return figure

    def _find_best_known(self) -> int:
        """The frame in which the tracks explain most of the flow at sea, or the middle one if that is not known."""
        is_sea = self.field["land"].to_numpy() == 0 if "land" in self.field else True
        unexplained = (self.drawing.unexplained * is_sea).mean(axis=(1, 2))
        return int(unexplained.argmin()) if np.isfinite(unexplained).all() else len(self._times) // 2

    def _frame(self, frame: int) -> Faded:
        """The complex velocity and the opacity at the pixels."""
        unexplained = self.drawing.unexplained
        opacity = self._canvas.opacity(unexplained[frame], reference=unexplained[self.best_known])
        return self._canvas.resample(self.drawing.velocity[frame]), opacity

    def _two_panels(self) -> tuple[Figure, np.ndarray]:
        width = min(4.6 / self._canvas.aspect, 4.0)
        figure = new_figure(width * self._canvas.aspect + 1.35, 2 * width + 1.0, maps=True)
        figure.set_layout_engine("compressed")
        panels = figure.subplots(1, 2)
        for axes in panels:
            self._canvas.draw_frame(axes)
        panels[1].set(ylabel="", yticklabels=[])
        return figure, panels

    def _speed_and_vorticity(self, fields: list[Faded]) -> Iterator[Figure]:
        """Draw each velocity in turn, in one figure whose scales suit them all."""
        figure, panels = self._two_panels()
        vorticities = [(self._canvas.vorticity(velocity), opacity) for velocity, opacity in fields]
        top = 1.2 * self._largest(vorticities)
        speeds = ScalarMappable(Normalize(0, self._largest(fields)), _SPEED)
        spins = ScalarMappable(Normalize(-top, top), DIVERGING)
        labels = ("speed" + self.units.speed, "vorticity" + self.units.rate)
        for axes, colours, label in zip(panels, (speeds, spins), labels, strict=True):
            figure.colorbar(colours, ax=axes, location="bottom", label=label, aspect=30, shrink=0.9)
        background = {*panels[0].get_children(), *panels[1].get_children()}
        for (velocity, opacity), (vorticity, _) in zip(fields, vorticities, strict=True):
            self._draw_speed(panels[0], velocity, opacity, speeds, arrows=20)
            self._canvas.shade(panels[1], vorticity, spins, opacity)
            yield figure
            for artist in {*panels[0].get_children(), *panels[1].get_children()} - background:
                artist.remove()

    def _largest(self, fields: list[Faded]) -> float:
        """Nearly the largest size of the values that can be seen."""
        values, opacity = (np.stack(arrays)[:, self._canvas.is_water] for arrays in zip(*fields, strict=True))
        visible = np.abs(values[opacity >= opacity.max(initial=0) / 2])
        return float(np.quantile(visible, 0.99)) if visible.any() else 1.0

    def _draw_speed(
        self, axes: Axes, velocity: np.ndarray, opacity: np.ndarray, colours: ScalarMappable, arrows: int
    ) -> None:
        self._canvas.shade(axes, np.abs(velocity), colours, opacity)
        self._canvas.draw_arrows(axes, velocity, opacity, colours.get_clim()[1], arrows)

    def _draw_drifters(self, axes: Axes, frame: int) -> None:
        """Mark the drifters that were reporting at a frame, each with a tail along its last fixes."""
        time = self._paths.time
        now = self._times[frame]
        is_present = np.append(self.drawing.record.links & (time[1:] > now), False) & (time <= now) | (time == now)
        reach = _TAIL * np.ptp(time) if not self._canvas.is_periodic else 0.3
        is_recent = (time >= now - reach) & (time <= now) & np.isin(self._paths.track, self._paths.track[is_present])
        size = 3.4 if is_present.sum() < _CROWD else 2.2
        axes.plot(*self._lines(is_recent).T, color=RED, linewidth=size / 5, zorder=6)
        axes.plot(*self._places(is_present).T, "o", markersize=size, color=RED, mec="white", mew=size / 7, zorder=7)

    def _places(self, fixes: np.ndarray) -> np.ndarray:
        position = self._paths.position[fixes]
        return position % math.tau if self._canvas.is_periodic else position / self.units.length_size

    def _lines(self, is_chosen: np.ndarray) -> np.ndarray:
        """The places `[P, 2]` of the chosen fixes, with NaN wherever a line must not join them."""
        fixes = np.flatnonzero(is_chosen)[:: max(1, is_chosen.sum() // _MOST_FIXES)]
        segment = segment_numbers(self.drawing.record.links)
        is_broken = np.diff(segment[fixes]) != 0
        if self._canvas.is_periodic:
            is_broken |= np.diff(self._paths.position[fixes] // math.tau, axis=0).any(axis=1)
        return np.insert(self._places(fixes), np.flatnonzero(is_broken) + 1, np.nan, axis=0)
