"""How the error of learned parameters falls from one iteration to the next."""

from collections.abc import Iterator

import numpy as np

from lagtorch.figures.drawing import Chart, legend_below
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.learning.parameters import learners
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import new_figure


def convergence(table: StoredTable) -> Iterator[Chart]:
    """Draw the errors of the damping and of the noise, on a flow whose true parameters are known."""
    rows = learners([row for row in table.rows if any(len(history) > 1 for history in row.series("error_d"))])
    if not rows:
        return
    figure = new_figure(3.0)
    grid = figure.subplots(1, 2, sharey=True)
    for name, axes in zip(("error_d", "error_sigma"), grid, strict=True):
        for row in rows:
            histories = row.series(name)
            rounds = max(map(len, histories))
            # A seed that converged early keeps its last parameters.
            errors = np.array([np.pad(history, (0, rounds - len(history)), mode="edge") for history in histories])
            axes.plot(errors.T, color=row.look.color, linewidth=0.6, alpha=0.4)
            axes.plot(errors.mean(axis=0), **row.style())
        axes.set(xlabel="Iteration", ylabel=AXIS_LABELS[name])
        axes.locator_params(axis="x", integer=True)
        axes.grid(axis="y")
    grid[0].set_ylim(bottom=0)
    legend_below(figure, [row.legend_entry() for row in rows])
    caption = "Iteration 0 is the first guess. Thin lines are single seeds, and markers are their mean."
    yield Chart("learning", "Parameter error by iteration", caption, figure)
