"""The flow itself, before any filter: its series, densities, cross-flow and spectrum."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from lagtorch.figures.drawing import Chart, few_ticks, frame, largest, log_axis
from lagtorch.figures.flow.modes import SIDE, Modes, cell_centres
from lagtorch.figures.flow.selection import probe_groups
from lagtorch.figures.flow.spectra import mode_spectrum, scale_spectra
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import BLUE, DIVERGING, INK, RED, new_figure, plain
from lagtorch.results.store import Arrays

_BINS = 31
_FAMILY_LINES = ("o-", "s--", "^:")


def regime(table: StoredTable) -> Iterator[Chart]:
    """Draw one seed's truth."""
    if table.example is None:
        return
    truth = table.example.truth
    groups = list(probe_groups(table.example).values())
    places = groups[0] if len(groups) == 1 else [*groups[0][:2], groups[1][0]]
    figure = new_figure(2.8 + 1.3 * len(places))
    grid = figure.subplots(len(places) + 1, 2, width_ratios=(2.4, 1), height_ratios=[*[1] * len(places), 1.6])
    for place, (left, right) in zip(places, grid[:-1], strict=True):
        label = plain(Modes.of(truth).label(truth["probes"][place]), 24)
        _draw_record(left, truth, truth["probe_states"][:, place], label)
        _draw_density(right, truth["probe_states"][:, place], label)
    _draw_cross_flow(grid[-1, 0], truth)
    _draw_spectrum(grid[-1, 1], truth)
    caption = (
        f"Left: leading coefficients of seed {table.example.seed} over the whole record, and the cross-flow within the "
        "shaded window. Right: their densities (blue) beside the Gaussian of the same mean and variance (dashed), "
        "whose skewness is 0 and kurtosis 3; and the record's energy spectrum."
    )
    yield Chart("regime", "The true flow", caption, figure)


def _draw_record(axes: Axes, truth: Arrays, values: np.ndarray, label: str) -> None:
    axes.axvspan(*truth["window_times"][[0, -1]], color="#e6edf2", linewidth=0)
    axes.plot(truth["times"], values, color=INK, linewidth=0.5)
    axes.set(xlim=(0, truth["times"][-1]), ylabel=label.replace("), ", ")\n"))
    axes.set_xlabel("Time t", labelpad=1)
    few_ticks(axes, "y")


def _draw_density(axes: Axes, values: np.ndarray, label: str) -> None:
    mean = values.mean()
    std = values.std()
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
    few_ticks(axes, "x", 5)
    shape = f"skewness {np.mean(standard**3):z.2f}, kurtosis {np.mean(standard**4):.2f}"
    axes.set_title(shape.replace("-", "−"), fontsize="small", loc="right")


def _draw_cross_flow(axes: Axes, truth: Arrays) -> None:
    modes = Modes.of(truth)
    flow = modes.cross_flow(truth["window_states"], cell_centres(128)).T
    limit = largest([flow])
    extent = (truth["window_times"][0], truth["window_times"][-1], 0, SIDE)
    image = axes.imshow(flow, DIVERGING, origin="lower", extent=extent, aspect="auto", interpolation="bilinear")
    image.set_clim(-limit, limit)
    axes.set(xlabel="Time t", ylabel="x")
    axes.set_yticks([0, np.pi, SIDE], ["0", "π", "2π"])
    frame(axes)
    axes.set_title("Cross-flow v" if modes.varies_along_x_alone else "Cross-flow v along y = 0", loc="left", pad=10)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((0.6, 1.04, 0.4, 0.06)), location="top")
    bar.ax.tick_params(pad=1, length=2)


def _draw_spectrum(axes: Axes, truth: Arrays) -> None:
    modes = Modes.of(truth)
    for family, line in zip(dict.fromkeys(modes.families), _FAMILY_LINES, strict=False):
        spectrum = mode_spectrum(modes, truth["energy"], modes.families == family, modes)
        fill = "none" if axes.lines else "full"
        axes.plot(*spectrum, line, color=INK, markersize=3, linewidth=0.9, fillstyle=fill, label=plain(family))
    axes.set_ylabel("Energy per mode")
    scale_spectra([axes])
    if len(axes.lines) > 1:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0, columnspacing=1)
