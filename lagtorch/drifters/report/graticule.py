"""Meridians, parallels and a scale bar on axes that show a stereographic plane in kilometres."""

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lagtorch.drifters.model.plane import Plane
from lagtorch.figures.style import INK

HALO = [patheffects.withStroke(linewidth=2, foreground="white", alpha=0.8)]
_POLAR_SPAN = 120  # degrees of longitude, beyond which the meridians leave by any edge
_POINTS = 1500  # along each line


def draw_graticule(axes: Axes, plane: Plane, lon: np.ndarray, lat: np.ndarray) -> None:
    """Draw lines at round degrees, and label them where they cross the left and the lower edge.

    Args:
        axes: Their limits are already set.
        plane: The projection.
        lon: Longitudes of places that cover the axes, without a jump at the date line.
        lat: Their latitudes.
    """
    is_polar = np.ptp(lon) > _POLAR_SPAN
    meridians = np.arange(-180, 180, 30) if is_polar else _round_values(lon)
    parallels = _round_values(lat)
    along_parallel = np.linspace(lon.min(), lon.max(), _POINTS)
    along_meridian = np.linspace(lat.min(), lat.max(), _POINTS)
    ticks: tuple[dict[float, str], dict[float, str]] = ({}, {})
    for meridian in meridians:
        line = _draw_line(axes, plane.project(np.full(_POINTS, meridian), along_meridian))
        for axis in (0, 1) if is_polar else (0,):
            ticks[axis].update(dict.fromkeys(_crossings(axes, line, axis), _label(float(meridian), "EW")))
    for parallel in parallels[np.abs(parallels) < 90]:
        line = _draw_line(axes, plane.project(along_parallel, np.full(_POINTS, parallel)))
        if not is_polar:
            ticks[1].update(dict.fromkeys(_crossings(axes, line, 1), _label(parallel, "NS")))
        elif (visible := line[_is_well_inside(axes, line)]).size:
            x, y = visible[0]
            axes.text(x, y, _label(parallel, "NS"), size=7, ha="center", va="center", path_effects=HALO, zorder=8)
    axes.set_xticks(list(ticks[0]), ticks[0].values())
    axes.set_yticks(list(ticks[1]), ticks[1].values())


def draw_scale_bar(axes: Axes) -> None:
    """Draw a bar of a round length in the lower left corner."""
    width = np.ptp(axes.get_xlim())
    length = MaxNLocator(1, steps=[1, 2, 5, 10]).tick_values(0, width / 8)[1]
    left = axes.get_xlim()[0] + 0.06 * width
    bottom = axes.get_ylim()[0] + 0.035 * width
    axes.plot([left, left + length], [bottom, bottom], color=INK, linewidth=1.6, solid_capstyle="butt", zorder=8)
    label = axes.annotate(f"{length:g} km", (left + length / 2, bottom), xytext=(0, 3), textcoords="offset points")
    label.set(ha="center", size=7.5, path_effects=HALO, zorder=8)


def _round_values(values: np.ndarray) -> np.ndarray:
    """Round values within the range of these, of which about five cross the middle of the chart."""
    step = np.diff(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*np.quantile(values, [0.1, 0.9])))[0]
    return step * np.arange(np.ceil(values.min() / step), values.max() / step)


def _draw_line(axes: Axes, positions: np.ndarray) -> np.ndarray:
    line = positions / 1e3
    axes.plot(*line.T, color=INK, alpha=0.3, linewidth=0.4, zorder=5)
    return line


def _crossings(axes: Axes, line: np.ndarray, axis: int) -> list[float]:
    """Where along the x axis (0) or the y axis (1) a line `[P, 2]` crosses it."""
    limits = (axes.get_xlim(), axes.get_ylim())
    offset = line[:, 1 - axis] - limits[1 - axis][0]
    before = np.flatnonzero(offset[:-1] * offset[1:] < 0)
    share = offset[before] / (offset[before] - offset[before + 1])
    places = line[before, axis] + share * (line[before + 1, axis] - line[before, axis])
    return [place for place in places.tolist() if limits[axis][0] <= place <= limits[axis][1]]


def _is_well_inside(axes: Axes, line: np.ndarray) -> np.ndarray:
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    return np.all(np.abs(line - (low + high) / 2) < 0.44 * (high - low), axis=1)


def _label(degrees: float, sides: str) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    return f"{abs(degrees):.8g}°{'' if abs(degrees) in (0, 180) else sides[int(degrees < 0)]}"
