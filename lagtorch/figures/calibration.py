"""Histograms of the probability integral transform: where the truth falls within each filter's posterior."""

from collections.abc import Iterator

import numpy as np

from lagtorch.figures.cases import Case, Row
from lagtorch.figures.marks import Chart, headline, largest, note, stacked_label
from lagtorch.figures.style import INK, WIDTH, look, new_figure

_MOST_COLUMNS = 5


def pit_density(case: Case, row: Row) -> np.ndarray | None:
    """The histogram of a row's seeds together, scaled so that a calibrated filter gives 1."""
    arrays = [case.arrays[row, record.seed] for record in row.finished]
    histograms = [stored["pit"] for stored in arrays if "pit" in stored and np.isfinite(stored["pit"]).all()]
    return np.mean(histograms, axis=0) * len(histograms[0]) if histograms and not row.trouble else None


def calibration(case: Case) -> Iterator[Chart]:
    densities = {row: density for row in case.rows if (density := pit_density(case, row)) is not None}
    if not densities:
        return
    rows = [row for row in case.rows if row in densities or row.trouble]
    lines = -(-len(rows) // _MOST_COLUMNS)
    columns = -(-len(rows) // lines)
    figure = new_figure(
        0.65 + (1.55 + 0.17 * max(stacked_label(row).count("\n") for row in rows)) * lines,
        min(WIDTH, max(5.5, 0.8 + 2.1 * columns)),
    )
    top = max(2.0, 1.05 * largest(densities.values()))
    grid = figure.add_gridspec(lines, columns)
    for index, row in enumerate(rows):
        axes = figure.add_subplot(grid[index])
        if row in densities:
            edges = np.linspace(0, 1, len(densities[row]) + 1)
            axes.stairs(densities[row], edges, fill=True, color=look(row.filter).color, linewidth=0, zorder=0.5)
            axes.axhline(1.0, color=INK, linewidth=0.8, linestyle="--")
        else:
            note(axes, row.trouble_note.replace(" on ", "\non "))
        axes.set(title=stacked_label(row), xlim=(0, 1), ylim=(0, top), ylabel="" if index % columns else "Density")
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.locator_params(axis="y", nbins=4, integer=True)
        axes.tick_params(labelleft=index % columns == 0)
    figure.supxlabel("Posterior probability of a velocity below the true one (PIT)")
    headline(figure, f"{case.heading}: calibration")
    caption = (
        "Where the true velocity falls within each posterior, over all seeds, times and grid points. Flat along the "
        "dashed line is calibrated; a U is overconfident, a hump is too cautious, and a slope is a bias."
    )
    yield Chart("calibration", "Calibration", caption, figure)
