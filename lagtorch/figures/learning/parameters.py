"""Learned models beside the truth: their spectra, and their parameters on the plane of wavenumbers."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from lagtorch.figures.drawing import Chart, colour_bar, frame, largest, legend_below, legend_entry
from lagtorch.figures.flow.modes import Modes
from lagtorch.figures.flow.selection import featured
from lagtorch.figures.flow.spectra import mode_spectrum, scale_spectra
from lagtorch.figures.stored import Example, StoredRow, StoredTable
from lagtorch.figures.style import DIVERGING, INK, SEQUENTIAL, WIDTH, new_figure, plain
from lagtorch.results.store import Arrays

_PARAMETERS = {"damping": "Damping d", "sigma": "Noise σ", "frequency": "Frequency ω", "forcing": "Forcing |f|"}
_NO_MODE = "#dcdcdc"
_DECADES = 4


def learners(rows: list[StoredRow]) -> list[StoredRow]:
    """Leave out the free run, which repeats what lsm learned."""
    return [row for row in rows if row.key.filter != "free_run"] or rows


def learned_spectra(table: StoredTable) -> Iterator[Chart]:
    """Draw the energy of the truth and of each learned model against |k|, for each family of modes."""
    example = table.example
    if example is None or not (rows := learners(example.holding("energy"))):
        return
    truth = Modes.of_model(example.truth)
    if not (families := list(dict.fromkeys(truth.families))):
        return
    figure = new_figure(3.3, 7.0 if len(families) == 1 else WIDTH)
    grid = figure.subplots(1, len(families), squeeze=False)[0]
    for family, axes in zip(families, grid, strict=True):
        members = truth.families == family
        axes.plot(*mode_spectrum(truth, _energy(example.truth), members, truth), color=INK, linewidth=1.8)
        for row in rows:
            modes = Modes.of_model(example.estimates[row])
            kept = _counterparts(modes, truth, members)
            axes.plot(*mode_spectrum(modes, example.estimates[row]["energy"], kept, truth), **row.style())
        axes.set(ylabel="Energy per mode", title=f"{plain(family)} modes" if len(families) > 1 else "")
    scale_spectra(list(grid))
    legend_below(figure, [legend_entry("truth", color=INK, linewidth=1.8), *(row.legend_entry() for row in rows)])
    caption = (
        f"The equilibrium energy of each model learned from seed {example.seed}, at the truth's wavenumbers, averaged "
        "over modes of equal |k|."
    )
    yield Chart("spectra", "True and learned spectra", caption, figure)


def energy_plane(table: StoredTable) -> Iterator[Chart]:
    """Show whether filters that were not told the flow's modes put the energy in the right ones."""
    example = table.example
    if example is None or not (rows := [row for row in example.holding("energy") if row.summary.knows == "nothing"]):
        return
    titles, shown, reach = _beside_truth(example, rows)
    planes = [Modes.of_model(arrays).plane(_energy(arrays), "", reach) for arrays in shown]
    norm = LogNorm(largest(planes) / 10**_DECADES, largest(planes), clip=True)
    figure = new_figure(3.45, 1.4 + 2.53 * len(shown), maps=True)
    for title, plane, axes in zip(titles, planes, figure.subplots(1, len(shown)), strict=True):
        image = _draw_plane(axes, plane, SEQUENTIAL, norm)
        axes.set_title(title)
    colour_bar(axes, image, "Energy per mode")
    caption = f"Where a model that was not told the modes put the energy of seed {example.seed}. Grey cells hold none."
    yield Chart("energy_plane", "Energy on the wavenumber plane", caption, figure)


def parameter_planes(table: StoredTable) -> Iterator[Chart]:
    """Draw the true and the learned parameters of a linear flow, in a figure for each kind of mode."""
    example = table.example
    if example is None or "damping" not in example.truth:
        return
    # The modes of the kind gravity- mirror those of gravity+.
    kinds = [kind for kind in dict.fromkeys(Modes.of_model(example.truth).kinds) if kind != "gravity-"]
    for kind in kinds:
        if rows := [row for row in example.holding("damping") if kind in Modes.of_model(example.estimates[row]).kinds]:
            yield _parameter_chart(example, learners(rows), kind, named=len(kinds) > 1)


def _parameter_chart(example: Example, rows: list[StoredRow], kind: str, named: bool) -> Chart:
    titles, shown, reach = _beside_truth(example, rows)
    figure = new_figure(1.5 + 2.0 * len(shown), maps=True)
    grid = figure.subplots(len(shown), len(_PARAMETERS))
    for name, column in zip(_PARAMETERS, grid.T, strict=True):
        signed = name == "frequency"
        planes = [
            Modes.of_model(arrays).plane(arrays[name] if signed else np.abs(arrays[name]), kind, reach, odd=signed)
            for arrays in shown
        ]
        norm = Normalize(-largest(planes) if signed else 0.0, largest(planes))
        for axes, plane in zip(column, planes, strict=True):
            image = _draw_plane(axes, plane, DIVERGING if signed else SEQUENTIAL, norm)
        bar = column[0].inset_axes((0, 1.05, 1, 0.06))
        ticks = MaxNLocator(4, steps=[1, 2, 5, 10], prune="both")
        figure.colorbar(image, cax=bar, location="top", label=_PARAMETERS[name], ticks=ticks)
    for label, axes in zip(titles, grid[:, 0], strict=True):
        axes.set_ylabel(f"{label}\n$k_y$")
    title = f"True and learned parameters of the {kind} modes" if named else "True and learned parameters"
    caption = f"Each mode's values for seed {example.seed}. A column shares its scale, and grey cells hold no mode."
    return Chart(f"parameters_{kind.rstrip('+')}" if named else "parameters", title, caption, figure)


def _beside_truth(example: Example, rows: list[StoredRow]) -> tuple[list[str], list[Arrays], int]:
    """Give the titles and the arrays of the truth and of two rows, and the largest wavenumber of any of them."""
    rows = featured(rows, 2)
    shown = [example.truth, *(example.estimates[row] for row in rows)]
    reach = max(Modes.of_model(arrays).max_wavenumber for arrays in shown)
    return ["truth", *(row.stacked_name(24) for row in rows)], shown, reach


def _energy(arrays: Arrays) -> np.ndarray:
    """Give a linear model's energy as its parameters have it, or else the stored energy of each mode."""
    if "sigma" not in arrays or not (arrays["damping"] > 0).all():
        return arrays["energy"]
    return (np.abs(Modes.of_model(arrays).vectors) ** 2).sum(axis=1) * arrays["sigma"] ** 2 / (2 * arrays["damping"])


def _counterparts(modes: Modes, truth: Modes, members: np.ndarray) -> np.ndarray:
    """Mark the `modes` that match one of the truth's `members`: in wavenumber, layer, and being a wave or not."""

    def places(basis: Modes, sign: int) -> np.ndarray:
        return np.column_stack([sign * basis.wavenumbers, basis.layers, basis.families == "gravity"])

    present = {tuple(place) for sign in (1, -1) for place in places(truth, sign)[members]}
    return np.array([tuple(place) in present for place in places(modes, 1)], dtype=bool)


def _draw_plane(axes: Axes, plane: np.ndarray, colors: str, norm: Normalize) -> AxesImage:
    reach = len(plane) // 2
    extent = (-reach - 0.5, reach + 0.5, -reach - 0.5, reach + 0.5)
    palette = colormaps[colors].with_extremes(bad=_NO_MODE)
    image = axes.imshow(plane, palette, norm, origin="lower", extent=extent, interpolation="nearest")
    axes.set(xticks=[-reach, 0, reach], yticks=[-reach, 0, reach], xlabel="$k_x$", ylabel="$k_y$")
    axes.label_outer(remove_inner_ticks=True)
    frame(axes)
    return image
