"""The vorticity in each layer of a layered flow: the truth beside its estimates, with the tracers."""

from collections.abc import Iterator

import numpy as np

from lagtorch.figures.drawing import Chart, colour_bar, colour_limit, note
from lagtorch.figures.flow.maps import ERRORS, SHADES, draw_field, draw_tracers, map_axis, square_axes
from lagtorch.figures.flow.modes import Modes, layer_name
from lagtorch.figures.flow.selection import featured_estimates
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import GUIDE, is_narrow, new_figure

_MOST_FILTERS = 3


def vorticity_fields(table: StoredTable) -> Iterator[Chart]:
    """Draw the last stored moment, with a line of maps for each layer and one for the error in the top layer."""
    example = table.example
    if example is None or (truth := Modes.of(example.truth)).layer_count == 1:
        return
    rows = featured_estimates(example, 1 if is_narrow() else _MOST_FILTERS)
    kept = [row for row in rows if row in example.holding("window_mean")]
    # The modes and the state in each column of maps. The truth has the first, and a row that diverged has none.
    columns = {0: (truth, example.truth["window_states"][-1])}
    for row in kept:
        columns[1 + rows.index(row)] = Modes.of(example.estimates[row]), example.estimates[row]["window_mean"][-1]
    axis = map_axis(truth)
    tracers = example.truth["window_positions"][-1]
    figure = new_figure(0.75 + 1.98 * (truth.layer_count + 1), 3.3 + 1.9 * len(rows), maps=True)
    grid = figure.subplots(truth.layer_count + 1, 1 + len(rows), squeeze=False)

    for layer, line in enumerate(grid[:-1]):
        limit = colour_limit(truth.vorticity(columns[0][1], axis, layer))
        for column, (modes, state) in columns.items():
            if layer < modes.layer_count:
                draw_field(line[column], modes.vorticity(state, axis, layer), SHADES, -limit, limit)
            else:
                note(line[column], "not estimated", GUIDE)
        colour_bar(line[-1], line[0].images[0], f"Vorticity, {layer_name(layer, truth.layer_count)}")

    velocities = {column: modes.velocity(state, axis) for column, (modes, state) in columns.items()}
    fastest = colour_limit(np.hypot(*velocities[0]))
    for column, velocity in velocities.items():
        size = np.hypot(*(velocity - velocities[0] if column else velocity))
        draw_field(grid[-1, column], size, ERRORS, 0, fastest)
        grid[-1, column].set_title(f"{'error' if column else 'true speed'}, RMS {np.sqrt(np.mean(size**2)):.3g}")
        draw_tracers(grid[0, column], tracers)
        draw_tracers(grid[-1, column], tracers)
    colour_bar(grid[-1, -1], grid[-1, 0].images[0], f"Speed, {layer_name(0, truth.layer_count)}")

    for (line, column), axes in np.ndenumerate(grid):
        square_axes(axes, left=column == 0, bottom=line == truth.layer_count)
        if column not in columns:
            note(axes, rows[column - 1].trouble)
    for axes, title in zip(grid[0], ["truth", *(row.stacked_name(24) for row in rows)], strict=True):
        axes.set_title(title)
    caption = (
        f"Seed {example.seed}. The tracers (yellow dots) drift in the top layer, and nothing observes what lies below. "
        "The last line shows the top layer's true speed and, on the same scale, the size of each velocity error."
    )
    yield Chart("vorticity", f"Vorticity at t = {example.truth['window_times'][-1]:.1f}", caption, figure)
