"""What all charts of one field share: their extent, the land, and how a field is shaded and faded."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba_array
from scipy.ndimage import gaussian_filter, map_coordinates

from lagtorch.drifters import land
from lagtorch.drifters.model.plane import longitudes_around
from lagtorch.drifters.report.graticule import draw_graticule, draw_scale_bar
from lagtorch.drifters.report.units import ReportUnits
from lagtorch.drifters.result import Drawing
from lagtorch.figures.drawing import draw_arrows
from lagtorch.figures.style import INK

UNKNOWN = "#ececee"  # the colour into which a field fades
LAND = "#d8cdb6"
_COAST = "#5c5546"
_PIXELS = 260  # along the longer side
_LAND_PIXELS = 800
_MARGIN = 6  # grid points
_GONE = (0.25, 0.8)  # limits on the unexplained share of variance at which a field has faded out


class Canvas:
    """The part of the plane that the charts show, as a raster of pixels. Axes count in the report's unit of length.

    Args:
        drawing: The field.
        units: The report's units.
        with_land: Whether land is drawn.
    """

    def __init__(self, drawing: Drawing, units: ReportUnits, with_land: bool) -> None:
        self.units = units
        self.is_periodic = drawing.record.named is not None
        self._grid = drawing.grid
        nodes = np.array([[0, 0], [math.tau] * 2]) if self.is_periodic else self._grid.positions()
        self._low = np.nanmin(nodes, axis=0)
        self._high = np.nanmax(nodes, axis=0)
        self._x, self._y, self._pixels = self._raster(_PIXELS)
        self._indices = self._grid.indices(self._pixels).reshape(2, len(self._y), len(self._x))
        edges = np.reshape(self._grid.shape[1:], (2, 1, 1)) - 1
        self._is_covered = self.is_periodic | np.all(np.abs(self._indices / edges - 0.5) < 0.501, axis=0)
        self._land = self._find_land() if with_land else None
        self.is_water = np.ones_like(self._is_covered)
        if with_land:
            self.is_water = ~land.is_land(*self._grid.plane.unproject(self._pixels)).reshape(self._is_covered.shape)

    @property
    def aspect(self) -> float:
        """The height of a chart over its width."""
        width, height = self._high - self._low
        return float(height / width)

    def resample(self, values: np.ndarray, order: int = 3) -> np.ndarray:
        """Interpolate values `[Y, X]` of the grid to the pixels, by a spline of this order."""
        if self.is_periodic:
            return map_coordinates(values, self._indices, order=order, mode="grid-wrap")
        # A spline would flatten out at the edges, and show as false vorticity. So the slopes are continued beyond them.
        padded = np.pad(values, _MARGIN, mode="reflect", reflect_type="odd")
        return map_coordinates(padded, self._indices + _MARGIN, order=order, mode="nearest")

    def vorticity(self, velocity: np.ndarray) -> np.ndarray:
        """Return dv/dx - du/dy, in the report's unit of time, of the complex velocity at the pixels."""
        curl = np.gradient(velocity.imag, self._x, axis=1) - np.gradient(velocity.real, self._y, axis=0)
        return curl * self.units.time_size / self.units.length_size

    def opacity(self, unexplained: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Turn the share `[Y, X]` of the variance that the tracks leave into an opacity for each pixel.

        A drift of the whole region is known everywhere, though nothing local is. So the field is gone where the share
        nears the largest in the `reference` `[Y, X]`, and is drawn in full where it nears the smallest.
        """
        least, most = np.quantile(np.nan_to_num(reference), [0.02, 0.9])
        gone = np.clip(0.9 * most, *_GONE)
        full = min(least + 0.3 * (gone - least), 0.8 * gone)
        return np.interp(self.resample(np.nan_to_num(unexplained), order=1), [full, gone], [1, 0]) * self._is_covered

    def draw_frame(self, axes: Axes) -> None:
        """Set the limits, and draw the land and either a graticule or plain axes."""
        axes.set(aspect="equal", xlim=self._x[[0, -1]], ylim=self._y[[0, -1]], facecolor=UNKNOWN)
        axes.spines[:].set_visible(True)
        if self._land is not None:
            x, y, share = self._land
            # A cell with any land in it counts as land, so the shore lies well within the land's cells.
            axes.contourf(x, y, share, [0.65, 2], colors=LAND, zorder=4)
            axes.contour(x, y, share, [0.65], colors=_COAST, linewidths=0.5, zorder=4)
        plane = self._grid.plane
        if plane.centre:
            lon, lat = plane.unproject(self._pixels[::7])
            draw_graticule(axes, plane, longitudes_around(lon, plane.centre[0]), lat)
            draw_scale_bar(axes)
        else:
            axes.set(xlabel="x" + self.units.length, ylabel="y" + self.units.length)

    def shade(self, axes: Axes, values: np.ndarray, colours: ScalarMappable, opacity: np.ndarray | float) -> None:
        """Colour the pixels by their values."""
        image = colours.to_rgba(values)
        image[..., 3] = opacity * self._is_covered
        extent = (self._x[0], self._x[-1], self._y[0], self._y[-1])
        axes.imshow(image, origin="lower", extent=extent, interpolation="bilinear")

    def draw_arrows(self, axes: Axes, velocity: np.ndarray, opacity: np.ndarray, fastest: float, count: int) -> None:
        """Draw about `count` arrows along the longer side. One for the `fastest` speed just reaches the next."""
        stride = _PIXELS // count
        some = slice(stride // 2, None, stride)
        arrows = velocity[some, some]
        colours = to_rgba_array(INK).repeat(arrows.size, axis=0)
        colours[:, 3] = 0.9 * (opacity * self.is_water)[some, some].ravel()
        draw_arrows(axes, self._x[some], self._y[some], np.stack([arrows.real, arrows.imag]), fastest, colours)

    def _raster(self, longer_side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Even axes in the report's unit, and the positions `[Y X, 2]` of their crossings in the plane's."""
        size = self._high - self._low
        counts = np.maximum(np.rint(longer_side * size / size.max()).astype(int), 2)
        x, y = (np.linspace(*axis) for axis in zip(self._low, self._high, counts, strict=True))
        return x / self.units.length_size, y / self.units.length_size, np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)

    def _find_land(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The axes of a fine raster and the share of land around each of its pixels, or None in the open sea."""
        x, y, pixels = self._raster(_LAND_PIXELS)
        is_land = land.is_land(*self._grid.plane.unproject(pixels)).reshape(len(y), len(x))
        cell = land.RESOLUTION / self.units.length_size / (x[1] - x[0])
        share = gaussian_filter(is_land.astype(float), min(max(0.5 * cell, 0.7), 20))
        return (x, y, share) if share.max() > 0.65 > share.min() else None
