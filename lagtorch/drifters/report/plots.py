"""Plots of the skill on held-out tracks, and of the spectrum."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import norm

from lagtorch.drifters.model.learned.bands import Band, band_spectrum
from lagtorch.drifters.model.learned.calibration import INTERVAL
from lagtorch.drifters.model.skill import HeldOut
from lagtorch.drifters.report.units import ReportUnits
from lagtorch.figures.drawing import log_axis
from lagtorch.figures.style import BLUE, GREY, GUIDE, INK, ORANGE, RED, new_figure, plain

METHODS = {"zero": "zero", "mean": "mean of the others", "inverse_distance": "inverse distance", "model": "this model"}
_MOST_DOTS = 2000


def skill_figure(held_out: HeldOut, units: ReportUnits) -> Figure:
    """Draw the errors of all methods, the model's predictions, and how often its intervals held."""
    figure = new_figure(2.9)
    bars, dots, curve = figure.subplots(1, 3)
    rmse = held_out.describe()["rmse"]
    drawn = bars.barh(list(METHODS.values()), [rmse[name] for name in METHODS], color=[GREY, GREY, GREY, RED])
    bars.bar_label(drawn, fmt="%#.3g", padding=2, fontsize=8)
    bars.set(title="Error on held-out tracks", xlabel="RMS error" + units.speed, xmargin=0.25)
    bars.invert_yaxis()

    observed = held_out.steps.velocity.ravel()
    predicted = held_out.predictions["model"].ravel()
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


def distance_figure(held_out: HeldOut, units: ReportUnits) -> Figure:
    """Draw the errors, and how often the intervals held, against the distance to the nearest other track."""
    groups = held_out.describe()["by_distance"]
    distance = np.array([group["distance"] for group in groups]) / units.length_size
    figure = new_figure(3.0)
    errors, coverage = figure.subplots(1, 2, sharex=True, width_ratios=[3, 2])
    for name, colour in (("zero", GREY), ("inverse_distance", BLUE), ("model", RED)):
        errors.plot(distance, [group["rmse"][name] for group in groups], "o-", color=colour, ms=4, label=METHODS[name])
    if held_out.variance is not None:
        expected = [math.sqrt(held_out.variance[group].sum(axis=1).mean()) for group in held_out.distance_groups()]
        errors.plot(distance, expected, "--", color=RED, label="as its error bars expect")
        coverage.axhline(90, color=GUIDE, linewidth=0.8)
        coverage.plot(distance, [100 * (group["coverage_90"] or 0) for group in groups], "o-", color=RED, ms=4)
    label = "distance to the nearest other track" + units.length
    errors.set(xlabel=label, ylabel="RMS error" + units.speed, ylim=(0, None))
    coverage.set(
        xlabel=label, ylabel="cover of 90% intervals (%)", ylim=(0, 102), visible=held_out.variance is not None
    )
    if distance[-1] > 8 * distance[0] > 0:
        log_axis(errors, "x", distance[0] / 1.2, distance[-1] * 1.2)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def track_figure(held_out: HeldOut, ids: list[str], units: ReportUnits) -> Figure:
    """Draw the held-out track with the most scored steps. `ids` are the names of the held-out tracks."""
    number = np.bincount(held_out.steps.track).argmax()
    own = held_out.steps.track == number
    steps = held_out.steps.select(own)
    mean = held_out.predictions["model"][own]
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


def model_spectrum_figure(bands: list[Band], units: ReportUnits) -> Figure:
    """Draw the learned energy against wavelength, and each band's time scale."""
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
    """Draw the energy of a field on the periodic square, in shells of whole wavenumbers."""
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
    axes.locator_params(axis="x", integer=True)
    return figure
