"""Where the truth falls within each posterior: rank histograms of ensembles, and their like for Gaussians."""

import math
from collections.abc import Iterator

import numpy as np

from lagtorch.figures.drawing import Chart, largest, note
from lagtorch.figures.stored import StoredRow, StoredTable
from lagtorch.figures.style import INK, WIDTH, new_figure

_MOST_COLUMNS = 5


def calibration(table: StoredTable) -> Iterator[Chart]:
    """Draw each filter's rank histogram, or that of its probability integral transform (PIT) if it has no members."""
    densities = {row: density for row in table.rows if (density := _density(row)) is not None}
    if not densities:
        return
    rows = [row for row in table.rows if row in densities or row.trouble]
    lines = math.ceil(len(rows) / _MOST_COLUMNS)
    columns = math.ceil(len(rows) / lines)
    title_lines = max(row.stacked_name().count("\n") for row in rows)
    figure = new_figure(0.65 + (1.55 + 0.17 * title_lines) * lines, min(WIDTH, max(5.5, 0.8 + 2.1 * columns)))
    top = max(2.0, 1.2 * largest(densities.values()))
    grid = figure.add_gridspec(lines, columns)
    for index, row in enumerate(rows):
        axes = figure.add_subplot(grid[index])
        if row in densities:
            edges = np.linspace(0, 1, len(densities[row]) + 1)
            axes.stairs(densities[row], edges, fill=True, color=row.look.color, linewidth=0, zorder=0.5)
            axes.axhline(1.0, color=INK, linewidth=0.8, linestyle="--")
            if row.series("rank_histogram"):
                axes.text(0.5, 0.97 * top, f"{len(densities[row]) - 1} members", size="small", ha="center", va="top")
        else:
            note(axes, row.trouble_note.replace(" on ", "\non "))
        axes.set(title=row.stacked_name(), xlim=(0, 1), ylim=(0, top), ylabel="" if index % columns else "Density")
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.locator_params(axis="y", nbins=4, integer=True)
        axes.tick_params(labelleft=index % columns == 0)
    figure.supxlabel("Share of the members, or of the posterior, below the true velocity")
    caption = (
        "The rank of the true velocity among an ensemble's members, or its probability integral transform (PIT) under "
        "a Gaussian posterior, over all seeds, times and grid points. Flat along the dashed line is calibrated; a U is "
        "overconfident, a hump is too cautious, and a slope is a bias."
    )
    yield Chart("calibration", "Calibration", caption, figure)


def _density(row: StoredRow) -> np.ndarray | None:
    """Pool the histograms of a row's seeds, and scale them so that a calibrated filter gives 1."""
    histograms = [shares for shares in row.series("rank_histogram") or row.series("pit") if np.isfinite(shares).all()]
    return np.mean(histograms, axis=0) * len(histograms[0]) if histograms else None
