"""The figures of a report on a user's own tracks."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import norm

from lagtorch.drifters.model.learned import INTERVAL
from lagtorch.drifters.model.model import band_spectrum
from lagtorch.drifters.model.plane import LocalPlane
from lagtorch.drifters.model.skill import HeldOut
from lagtorch.drifters.result import Drawing
from lagtorch.figures.style import BLUE, ERROR, GREY, GUIDE, INK, ORANGE, RED, SEQUENTIAL, new_figure, plain

METHODS = {"zero": "zero", "mean": "mean of the others", "inverse_distance": "inverse distance", "model": "this model"}
_MOST_FIXES, _MOST_DOTS, _ARROWS = 100_000, 2000, 16


class Units:
    """How the report writes lengths, times and speeds."""

    def __init__(self, summary: dict[str, Any]) -> None:
        units = summary["units"]
        self.length, self.length_size = (" (km)", 1e3) if units["length"] == "m" else ("", 1.0)
        self.time, self.time_size = (" (days)", 86400.0) if units["time"] == "s" else ("", 1.0)
        self.speed = " (m/s)" if units["velocity"] == "m s-1" else ""


def busiest_frame(drawing: Drawing) -> int:
    """The written time with the most fixes around it; of several, the middle one."""
    edges = (drawing.times[1:] + drawing.times[:-1]) / 2
    nearest = np.searchsorted(edges, drawing.paths.time)
    visits = np.unique(nearest * (drawing.paths.track.max() + 1) + drawing.paths.track)
    counts = np.bincount(visits // (drawing.paths.track.max() + 1))
    best = np.flatnonzero(counts == counts.max())
    return int(best[len(best) // 2])


def map_figure(velocity: xr.Dataset, drawing: Drawing, frame: int, units: Units, periodic: bool) -> Figure:
    field = velocity.isel(time=frame)
    x, y = (field[name].to_numpy() / units.length_size for name in "xy")
    figure = new_figure(float(np.clip(2.7 * np.ptp(y) / np.ptp(x), 1.2, 5.0)) + 1.3)
    figure.set_layout_engine("compressed")
    left, middle, right = figure.subplots(1, 3, sharex=True, sharey=True)
    places = (drawing.paths.position % math.tau if periodic else drawing.paths.position) / units.length_size
    _draw_tracks(left, drawing, places)
    panels = (
        (middle, "Velocity", np.hypot(field["u"], field["v"]), SEQUENTIAL, "speed"),
        (right, "Uncertainty", np.hypot(field["u_std"], field["v_std"]), ERROR, "standard error"),
    )
    for axes, title, values, colours, label in panels:
        top = float(values.max()) * 1.4 if np.isfinite(values).any() else 1.0  # the darkest shades would hide marks
        mesh = axes.pcolormesh(x, y, values, cmap=colours, vmin=0, vmax=top or 1.0, rasterized=True)
        figure.colorbar(mesh, ax=axes, location="bottom", label=label + units.speed, aspect=25, shrink=0.9)
        axes.set_title(title if np.isfinite(values).any() else "This filter gives no uncertainty")
    _draw_arrows(middle, field, drawing, x, y)
    right.plot(*places[_present(drawing, frame)].T, "o", markersize=2.5, color="white", mec=INK, mew=0.5)
    for axes in (left, middle, right):
        axes.set(aspect="equal", xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), xlabel="x" + units.length)
    left.set(title="Tracks", ylabel="y" + units.length)
    if isinstance(drawing.plane, LocalPlane):
        _draw_graticule(left, field, drawing.plane, x, y)
    return figure


def _draw_tracks(axes: Axes, drawing: Drawing, places: np.ndarray) -> None:
    paths = drawing.paths
    stretch = np.concatenate([[0], np.cumsum(~drawing.links)])
    hidden = np.isin(paths.track, drawing.held_out.tracks if drawing.held_out else [])
    for chosen, colour, label in ((~hidden, BLUE, "always used"), (hidden, ORANGE, "held out for skill")):
        rows = np.flatnonzero(chosen)[:: max(1, len(places) // _MOST_FIXES)]
        wraps = (np.abs(np.diff(places[rows] - paths.position[rows], axis=0)) > math.pi).any(axis=1)
        breaks = (np.diff(stretch[rows]) != 0) | (wraps & (places.max() <= math.tau))
        line = np.insert(places[rows], np.flatnonzero(breaks) + 1, np.nan, axis=0)
        axes.plot(*line.T, color=colour, linewidth=0.6, label=label)
    if hidden.any():
        axes.figure.legend(*axes.get_legend_handles_labels(), loc="lower left", bbox_to_anchor=(0.08, 0.0))


def _present(drawing: Drawing, frame: int) -> np.ndarray:
    """The fixes that start a link at or across the frame's time, or end one at it."""
    time, now = drawing.paths.time, drawing.times[frame]
    return np.flatnonzero((np.append(drawing.links & (time[1:] > now), False) & (time <= now)) | (time == now))


def _draw_arrows(axes: Axes, field: xr.Dataset, drawing: Drawing, x: np.ndarray, y: np.ndarray) -> None:
    longest = max(np.ptp(x), np.ptp(y))
    rows, columns = (
        slice(stride // 2, None, stride)
        for stride in (max(1, round(len(axis) * longest / np.ptp(axis) / _ARROWS)) for axis in (y, x))
    )
    sparse = field.isel(y=rows, x=columns)
    arrows = sparse["u"].to_numpy() + 1j * sparse["v"].to_numpy()
    if isinstance(drawing.plane, LocalPlane):  # from east and north to the axes of the map
        north = drawing.plane.north(sparse["lon"].to_numpy().ravel(), sparse["lat"].to_numpy().ravel())
        arrows = arrows * (north @ [-1j, 1]).reshape(arrows.shape)
    scale = float(np.abs(arrows).max(initial=0)) * _ARROWS / longest / 1.2 or 1.0
    axes.quiver(x[columns], y[rows], arrows.real, arrows.imag, color=INK, pivot="middle", scale=scale, scale_units="x")


def _draw_graticule(axes: Axes, field: xr.Dataset, plane: LocalPlane, x: np.ndarray, y: np.ndarray) -> None:
    lat = field["lat"].to_numpy()
    lon = (field["lon"].to_numpy() - plane.longitude + 180) % 360 - 180
    # Meridians crowd together near a pole, and longitude jumps behind it.
    lon = np.ma.masked_where((np.abs(lon) > 170) | (90 - np.abs(lat) < np.ptp(lat) / 10), lon + plane.longitude)
    for degrees, signs in ((lat, "NS"), (lon, "EW")):
        lines = axes.contour(x, y, degrees, levels=3, colors=GUIDE, linewidths=0.4, linestyles="solid", zorder=1)
        values = {level: (level + 180) % 360 - 180 for level in np.asarray(lines.levels).tolist()}
        labels = {level: f"{abs(value):.6g}°{signs[value < 0]}" for level, value in values.items()}
        axes.clabel(lines, fmt=labels, fontsize=6.5)


def skill_figure(held_out: HeldOut, units: Units) -> Figure:
    figure = new_figure(2.9)
    bars, dots, curve = figure.subplots(1, 3)
    rmse = held_out.describe()["rmse"]
    drawn = bars.barh(list(METHODS.values()), [rmse[name] for name in METHODS], color=[GREY, GREY, GREY, RED])
    bars.bar_label(drawn, fmt="%#.3g", padding=2, fontsize=8)
    bars.set(title="Error on held-out tracks", xlabel="RMS error" + units.speed, xmargin=0.25)
    bars.invert_yaxis()

    observed, predicted = held_out.steps.velocity.ravel(), held_out.predictions["model"].ravel()
    some = np.random.default_rng(0).permutation(len(observed))[:_MOST_DOTS]
    dots.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    dots.plot(predicted[some], observed[some], ".", color=RED, markersize=2.5, alpha=0.5, mew=0)
    dots.set(title="Velocity components", xlabel="predicted" + units.speed, ylabel="observed" + units.speed)

    if held_out.variance is None:
        curve.set_visible(False)
        return figure
    levels = np.linspace(0, 0.99, 100)
    errors = np.sort(np.abs(observed - predicted) / np.sqrt(held_out.variance.ravel()))
    curve.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    curve.plot(100 * levels, 100 * np.searchsorted(errors, norm.ppf((1 + levels) / 2)) / len(errors), color=RED)
    curve.set(title="Intervals", xlabel="stated coverage (%)", ylabel="real coverage (%)", xlim=(0, 100), ylim=(0, 100))
    return figure


def track_figure(held_out: HeldOut, ids: list[str], units: Units) -> Figure:
    """The held-out track with the most scored steps. `ids` are the names of the held-out tracks."""
    number = np.bincount(held_out.steps.track).argmax()
    own = held_out.steps.track == number
    steps, mean = held_out.steps.select(own), held_out.predictions["model"][own]
    time = (steps.time - steps.start[0]) / units.time_size
    gaps = np.flatnonzero(np.diff(time) > 10 * np.median(np.diff(time, prepend=0))) + 1

    def broken(values: np.ndarray) -> np.ndarray:
        return np.insert(values, gaps, np.nan)

    figure = new_figure(3.4)
    panels = figure.subplots(2, 1, sharex=True)
    for axis, axes in enumerate(panels):
        if held_out.variance is not None:
            reach = INTERVAL * np.sqrt(held_out.variance[own, axis])
            edges = broken(mean[:, axis] - reach), broken(mean[:, axis] + reach)
            axes.fill_between(broken(time), *edges, color=RED, alpha=0.2, linewidth=0, label="90% interval")
        axes.plot(broken(time), broken(mean[:, axis]), color=RED, label="predicted")
        axes.plot(time, steps.velocity[:, axis], ".", color=INK, markersize=2.5, label="observed")
        axes.set_ylabel(f"along {'xy'[axis]}{units.speed}")
    panels[0].set_title(f"Track {plain(ids[int(np.searchsorted(held_out.tracks, number))])}")
    panels[1].set_xlabel("time since its first scored step" + units.time)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def model_spectrum_figure(bands: list[dict[str, float]], units: Units) -> Figure:
    lengths = np.array([band["length"] for band in bands])
    wavenumbers = np.geomspace(0.5 / lengths.max(), 3 / lengths.min(), 300)
    spectra = np.array([wavenumbers * band_spectrum(wavenumbers, band["length"], band["std"]) for band in bands])
    shares = np.array([band["divergent_share"] for band in bands])
    figure = new_figure(3.0)
    energy, memory = figure.subplots(1, 2, sharex=True)
    wavelengths = math.tau / wavenumbers / units.length_size
    curves = {"total": (np.ones_like(shares), INK), "rotational": (1 - shares, BLUE), "divergent": (shares, ORANGE)}
    for label, (weights, colour) in curves.items():
        energy.loglog(wavelengths, weights @ spectra, color=colour, label=label, zorder=1 if label == "total" else 2)
    top = spectra.sum(axis=0).max()
    label = "energy per e-fold of wavelength" + (" (m²/s²)" if units.speed else "")
    energy.set(title="Spectrum", xlabel="wavelength" + units.length, ylabel=label, ylim=(top / 1e4, 2 * top))
    energy.legend()
    sizes = np.array([band["std"] for band in bands])
    times = np.array([band["time_scale"] for band in bands]) / units.time_size
    peaks = math.pi * lengths / units.length_size
    memory.scatter(peaks, times, s=8 + 250 * (sizes / sizes.max()) ** 2, color=RED, alpha=0.7, linewidths=0)
    memory.set(title="Bands", xlabel="wavelength" + units.length, ylabel="time scale" + units.time, yscale="log")
    memory.margins(y=0.12)
    return figure


def field_spectrum_figure(velocity: xr.Dataset) -> Figure:
    """Of a field on the periodic square, in shells of whole wavenumbers."""
    side = velocity.sizes["x"]
    sample = velocity.isel(time=slice(None, None, max(1, velocity.sizes["time"] // 100)))
    power = sum((np.abs(np.fft.fft2(sample[name].to_numpy()) / side**2) ** 2).mean(axis=0) for name in "uv") / 2
    along = np.fft.fftfreq(side, 1 / side)
    shells = np.bincount(np.rint(np.hypot(along[:, None], along)).astype(int).ravel(), np.ravel(power))
    live = np.flatnonzero(shells > 1e-10 * shells.max())
    figure = new_figure(2.6)
    axes = figure.subplots()
    axes.plot(live, shells[live], "o-", color=RED)
    axes.set(xlabel="wavenumber", ylabel="kinetic energy", yscale="log" if len(live) else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
