"""The options of the flow that ensembles have learned, over time and against the truth."""

import math
from collections.abc import Iterator

from matplotlib.axes import Axes

from lagtorch.figures.drawing import Chart, LineStyle, few_ticks, legend_below, legend_entry
from lagtorch.figures.stored import StoredRow, StoredTable
from lagtorch.figures.style import INK, is_narrow, new_figure, plain

_MOST_PANELS = 12
_TRUTH_LINE = LineStyle(color=INK, linestyle=(0, (4, 3)), linewidth=1.0, zorder=3)


def learned_options(table: StoredTable) -> Iterator[Chart]:
    """Draw a panel for each learned number, with the members' mean and spread."""
    rows = [row for row in table.rows if row.series("parameter_names")]
    if not rows:
        return
    truth: dict[str, float] = {}
    for row in rows:
        truth |= dict(zip(row.series("parameter_names")[0].tolist(), row.series("parameter_truth")[0], strict=True))
    names = list(truth)[:_MOST_PANELS]
    columns = min(len(names), 2 if is_narrow() else 3)
    lines = math.ceil(len(names) / columns)
    figure = new_figure(0.4 + 2.1 * lines)
    for place, name in enumerate(names):
        axes = figure.add_subplot(lines, columns, place + 1)
        axes.axhline(truth[name], **_TRUTH_LINE)
        for row in rows:
            _draw_seeds(axes, row, name)
        axes.set_title(plain(name))
        axes.margins(x=0, y=0.08)
        few_ticks(axes, most=6)
        if place + columns >= len(names):
            axes.set_xlabel("Time t")
    legend_below(figure, [legend_entry("truth", **_TRUTH_LINE), *(row.legend_entry() for row in rows)])
    caption = (
        "The members' mean, in a band of ±2 standard deviations, on the first seed. Thin lines are the means of the "
        "other seeds. Each starts about the value that the filter is told."
    )
    if len(truth) > len(names):
        caption += f" These are the first {len(names)} of {len(truth)} learned numbers."
    yield Chart("learned_options", "Learned parameters over time", caption, figure)


def _draw_seeds(axes: Axes, row: StoredRow, name: str) -> None:
    names = row.series("parameter_names")[0].tolist()
    if name not in names:
        return
    times = row.series("parameter_times")[0]
    first, *others = (means[:, names.index(name)] for means in row.series("parameter_mean"))
    band = 2 * row.series("parameter_std")[0][:, names.index(name)]
    axes.fill_between(times, first - band, first + band, color=row.look.color, alpha=0.2, linewidth=0)
    axes.plot(times, first, markevery=0.15, **row.style())
    for mean in others:
        axes.plot(times, mean, color=row.look.color, linewidth=0.6, alpha=0.6)
