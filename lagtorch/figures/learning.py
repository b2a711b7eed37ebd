"""What the learned filters learned: convergence, spectra, and parameters on the wavenumber plane."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from lagtorch.figures.cases import Case, Example, Row
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.marks import Chart, frame, headline, key, largest, legend_below, line_style, stacked_label
from lagtorch.figures.modes import Modes, conjugate
from lagtorch.figures.selection import featured
from lagtorch.figures.spectra import draw_spectra, model_energy, spectrum
from lagtorch.figures.style import DIVERGING, INK, SEQUENTIAL, WIDTH, new_figure, plain

_PARAMETERS = {"damping": "Damping d", "sigma": "Noise σ", "frequency": "Frequency ω", "forcing": "Forcing |f|"}
_NO_MODE = "#dcdcdc"
_DECADES = 4


def convergence(case: Case) -> Iterator[Chart]:
    names = ("error_d", "error_sigma")
    rows = _distinct([row for row in case.rows if not row.trouble and _histories(case, row, names[0])])
    if not rows:
        return
    figure = new_figure(3.0)
    grid = figure.subplots(1, 2)
    for name, axes in zip(names, grid, strict=True):
        for row in rows:
            histories = _histories(case, row, name)
            rounds = max(map(len, histories))
            # A seed that converged early keeps its last parameters.
            errors = np.array([np.pad(history, (0, rounds - len(history)), mode="edge") for history in histories])
            style = line_style(row)
            axes.plot(errors.T, color=style["color"], linewidth=0.6, alpha=0.4)
            axes.plot(errors.mean(axis=0), **style)
        axes.set(xlabel="Iteration", ylabel=AXIS_LABELS[name])
        axes.locator_params(axis="x", integer=True)
        axes.grid(axis="y")
    top = 1.04 * max(axes.get_ylim()[1] for axes in grid)
    for axes in grid:
        axes.set_ylim(0, top)
    headline(figure, f"{case.heading}: learning")
    legend_below(figure, [key(row.label, **line_style(row)) for row in rows])
    caption = "Iteration 0 is the first guess. Thin lines are single seeds, and markers are their mean."
    yield Chart("learning", "Parameter error by iteration", caption, figure)


def learned_spectra(case: Case) -> Iterator[Chart]:
    example = case.example
    if example is None or not (rows := _distinct(example.holding("energy"))):
        return
    truth = Modes.of(example.truth)
    families = list(dict.fromkeys(truth.families))
    if not families:
        return
    figure = new_figure(3.3, 7.0 if len(families) == 1 else WIDTH)
    true_style = {"color": INK, "linewidth": 1.8}
    grid = figure.subplots(1, len(families), squeeze=False)[0]
    for family, axes in zip(families, grid, strict=True):
        spectra = [(spectrum(truth, model_energy(example.truth), truth.families == family), true_style)]
        for row in rows:
            arrays = example.estimates[row]
            modes = Modes.of(arrays)
            spectra.append((spectrum(modes, arrays["energy"], _shared(modes, truth, family)), line_style(row)))
        draw_spectra(axes, spectra)
        axes.set_title(f"{plain(family)} modes" if len(families) > 1 else "")
    for axes in grid:
        axes.set_ylim(min(other.get_ylim()[0] for other in grid), max(other.get_ylim()[1] for other in grid))
    headline(figure, f"{case.heading}: learned spectra, seed {example.record.seed}")
    legend_below(figure, [key("truth", **true_style), *(key(row.label, **line_style(row)) for row in rows)])
    caption = (
        "The equilibrium energy of each learned model at the truth's wavenumbers, averaged over modes of equal |k|."
    )
    yield Chart("spectra", "True and learned spectra", caption, figure)


def energy_plane(case: Case) -> Iterator[Chart]:
    """For filters that were not told the flow's modes: did they put the energy in the right ones?"""
    example = case.example
    rows = [row for row in example.holding("energy") if row.records[0].knows == "nothing"] if example else []
    if example is None or not rows:
        return
    shown = {"truth": example.truth} | {stacked_label(row, 28): example.estimates[row] for row in featured(rows, 2)}
    reach = _reach([Modes.of(arrays) for arrays in shown.values()])
    planes = [_energy_plane(Modes.of(arrays), model_energy(arrays), reach) for arrays in shown.values()]
    top = largest(planes)
    norm = LogNorm(top / 10**_DECADES, top, clip=True)
    figure = new_figure(3.45, 1.4 + 2.53 * len(shown))
    for index, (title, axes) in enumerate(zip(shown, figure.subplots(1, len(shown)), strict=True)):
        image = _draw_plane(axes, planes[index], SEQUENTIAL, norm, left=index == 0)
        axes.set_title(title)
    figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.05, 1)), label="Energy per mode")
    headline(figure, f"{case.heading}: energy by wavenumber, seed {example.record.seed}")
    caption = "Where a model that was not told the flow's modes put its energy. Grey cells hold no mode."
    yield Chart("energy_plane", "Energy on the wavenumber plane", caption, figure)


def parameter_planes(case: Case) -> Iterator[Chart]:
    example = case.example
    if example is None or "damping" not in example.truth or not (rows := _distinct(example.holding("damping"))):
        return
    kinds = [kind for kind in dict.fromkeys(Modes.of(example.truth).kinds) if kind != "gravity-"]  # mirrors gravity+
    for kind in kinds:
        holding = [row for row in rows if kind in Modes.of(example.estimates[row]).kinds]
        if holding:
            yield _parameter_chart(case, example, featured(holding, 2), kind, named=len(kinds) > 1)


def _parameter_chart(case: Case, example: Example, rows: list[Row], kind: str, named: bool) -> Chart:
    shown = {"truth": example.truth} | {stacked_label(row, 22): example.estimates[row] for row in rows}
    reach = _reach([Modes.of(arrays) for arrays in shown.values()])
    figure = new_figure(1.5 + 2.0 * len(shown))
    grid = figure.subplots(len(shown), len(_PARAMETERS))
    for index, (name, column) in enumerate(zip(_PARAMETERS, grid.T, strict=True)):
        signed = name == "frequency"
        planes = [
            Modes.of(arrays).plane(arrays[name] if signed else np.abs(arrays[name]), kind, reach, odd=signed)
            for arrays in shown.values()
        ]
        norm = Normalize(-largest(planes) if signed else 0.0, largest(planes))
        for axes, plane in zip(column, planes, strict=True):
            colors = DIVERGING if signed else SEQUENTIAL
            image = _draw_plane(axes, plane, colors, norm, left=index == 0, bottom=axes is column[-1])
        scale = column[0].inset_axes((0, 1.05, 1, 0.06))
        figure.colorbar(
            image,
            cax=scale,
            location="top",
            label=_PARAMETERS[name],
            ticks=MaxNLocator(5, steps=[1, 2, 5, 10], prune="both"),
        )
    for label, axes in zip(shown, grid[:, 0], strict=True):
        axes.set_ylabel(f"{label}\n$k_y$")
    subject = f"parameters of the {kind} modes" if named else "parameters"
    headline(figure, f"{case.heading}: {subject}, seed {example.record.seed}")
    caption = "True and learned values of each mode. A column shares its scale, and grey cells hold no mode."
    return Chart(
        f"parameters_{kind.rstrip('+')}" if named else "parameters", f"True and learned {subject}", caption, figure
    )


def _distinct(rows: list[Row]) -> list[Row]:
    """The free run repeats what lsm learned."""
    return [row for row in rows if row.filter != "free_run"] or rows


def _histories(case: Case, row: Row, name: str) -> list[np.ndarray]:
    stored = [case.arrays[row, record.seed] for record in row.finished]
    return [arrays[name] for arrays in stored if name in arrays and len(arrays[name]) > 1]


def _shared(modes: Modes, truth: Modes, family: str) -> np.ndarray:
    """Which of `modes` lie at wavenumbers that the truth has, and are gravity waves just if `family` is."""
    present = {mode[:2] for own in truth.keys for mode in (own, conjugate(own))}
    at_truth = np.array([mode[:2] in present for mode in modes.keys], dtype=bool)
    return at_truth & ((modes.families == "gravity") == (family == "gravity"))


def _reach(bases: Sequence[Modes]) -> int:
    return max(int(np.abs(modes.wavenumbers).max(initial=1)) for modes in bases)


def _energy_plane(modes: Modes, energy: np.ndarray, reach: int) -> np.ndarray:
    """Summed over the kinds of mode."""
    kinds = {mode[2] for own in modes.keys for mode in (own, conjugate(own))} or {""}
    planes = np.array([modes.plane(energy, kind, reach) for kind in sorted(kinds)])
    return np.where(np.isnan(planes).all(axis=0), np.nan, np.nansum(planes, axis=0))


def _draw_plane(
    axes: Axes, plane: np.ndarray, colors: str, norm: Normalize, left: bool = True, bottom: bool = True
) -> AxesImage:
    reach = len(plane) // 2
    extent = (-reach - 0.5, reach + 0.5, -reach - 0.5, reach + 0.5)
    palette = colormaps[colors].with_extremes(bad=_NO_MODE)
    image = axes.imshow(plane, origin="lower", extent=extent, cmap=palette, norm=norm, interpolation="nearest")
    ticks = [-reach, 0, reach]
    axes.set(xticks=ticks * bottom, yticks=ticks * left, xlabel="$k_x$" * bottom, ylabel="$k_y$" * left)
    frame(axes)
    return image
