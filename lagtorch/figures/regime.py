"""The flow itself, before any filter: its series, densities, cross-flow and spectrum."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagtorch.figures.cases import Case, setting_heading
from lagtorch.figures.marks import Chart, frame, headline, largest, log_axis
from lagtorch.figures.modes import SIDE, Modes, cell_centres
from lagtorch.figures.selection import probe_groups
from lagtorch.figures.spectra import draw_spectra, spectrum
from lagtorch.figures.style import BLUE, DIVERGING, INK, RED, new_figure, plain
from lagtorch.results.store import Arrays

_BINS = 31
_FAMILY_STYLES = (
    {"marker": "o"},
    {"marker": "s", "linestyle": "--", "fillstyle": "none"},
    {"marker": "^", "linestyle": ":"},
)


def regime(case: Case) -> Iterator[Chart]:
    if case.example is None:
        return
    truth = case.example.truth
    groups = list(probe_groups(case.example).values())
    places = groups[0] if len(groups) == 1 else [*groups[0][:2], groups[1][0]]
    figure = new_figure(2.8 + 1.3 * len(places))
    grid = figure.subplots(len(places) + 1, 2, width_ratios=(2.4, 1), height_ratios=[*[1] * len(places), 1.6])
    for place, (left, right) in zip(places, grid[:-1], strict=True):
        label, values = plain(Modes.of(truth).label(truth["probes"][place]), 24), truth["probe_states"][:, place]
        _draw_record(left, truth, values, label)
        _draw_density(right, values, label)
    _draw_cross_flow(figure, grid[-1, 0], truth)
    _draw_spectrum(grid[-1, 1], truth)
    headline(
        figure, f"{setting_heading(case.experiment, case.setting)}: the true flow, seed {case.example.record.seed}"
    )
    caption = (
        "Left: leading coefficients over the whole record, and the cross-flow within the shaded window. Right: their "
        "densities (blue) beside the Gaussian of the same mean and variance (dashed), whose skewness is 0 and kurtosis "
        "3; and the record's energy spectrum."
    )
    yield Chart("regime", "The regime", caption, figure)


def _draw_record(axes: Axes, truth: Arrays, values: np.ndarray, label: str) -> None:
    times = truth["times"]
    axes.axvspan(*truth["window_times"][[0, -1]], color="#e6edf2", linewidth=0)
    axes.plot(times, values, color=INK, linewidth=0.5)
    axes.set(xlim=(0, times[-1]), ylabel=label.replace("), ", ")\n"))
    axes.set_xlabel("Time t", labelpad=1)
    axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])


def _draw_density(axes: Axes, values: np.ndarray, label: str) -> None:
    mean, std = values.mean(), values.std()
    axes.set_xlabel(label, labelpad=1)
    axes.set_ylabel("Density")
    if not std > 1e-12 * abs(mean):
        axes.axvline(mean, color=BLUE)
        return
    standard = (values - mean) / std
    reach = max(3.5, 1.05 * np.abs(standard).max())
    density, edges = np.histogram(values, _BINS, (mean - reach * std, mean + reach * std), density=True)
    axes.plot((edges[1:] + edges[:-1]) / 2, np.where(density > 0, density, np.nan), ".-", color=BLUE, markersize=3)
    z = np.linspace(-reach, reach, 200)
    axes.plot(mean + z * std, np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi)), "--", color=RED, linewidth=1.0)
    log_axis(axes, "y", min(density[density > 0].min() / 2, density.max() / 200), 2 * density.max())
    axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    shape = f"skewness {np.mean(standard**3):z.2f}, kurtosis {np.mean(standard**4):.2f}"
    axes.set_title(shape.replace("-", "−"), fontsize=8)


def _draw_cross_flow(figure: Figure, axes: Axes, truth: Arrays) -> None:
    modes, times = Modes.of(truth), truth["window_times"]
    flow = modes.cross_flow(truth["window_states"], cell_centres(128)).T
    limit = largest([flow])
    extent = (times[0], times[-1], 0, SIDE)
    image = axes.imshow(
        flow,
        origin="lower",
        extent=extent,
        aspect="auto",
        cmap=DIVERGING,
        clim=(-limit, limit),
        interpolation="bilinear",
    )
    axes.set(xlabel="Time t", ylabel="x")
    axes.set_yticks([0, np.pi, SIDE], ["0", "π", "2π"])
    frame(axes)
    axes.set_title("Cross-flow v" if modes.layered else "Cross-flow v along y = 0", loc="left", pad=10)
    bar = figure.colorbar(image, cax=axes.inset_axes((0.6, 1.04, 0.4, 0.06)), orientation="horizontal")
    bar.ax.xaxis.set_ticks_position("top")
    bar.ax.tick_params(pad=1, length=2)


def _draw_spectrum(axes: Axes, truth: Arrays) -> None:
    modes = Modes.of(truth)
    families = list(dict.fromkeys(modes.families))
    common = {"color": INK, "markersize": 3.5, "linewidth": 0.9}
    spectra = [
        (spectrum(modes, truth["energy"], modes.families == family), common | style | {"label": plain(family)})
        for family, style in zip(families, _FAMILY_STYLES, strict=False)
    ]
    if spectra:
        draw_spectra(axes, spectra)
    if len(spectra) > 1:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0, columnspacing=1)
