"""Skill against cost, in seconds and in runs of the flow."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from lagtorch.figures.drawing import Chart, LineStyle, legend_below, legend_entry, log_axis
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.scores.curves import scale_scores
from lagtorch.figures.stored import StoredRow, StoredTable, listing_order, row_name
from lagtorch.figures.style import GUIDE, new_figure, plain
from lagtorch.results.labels import take_out
from lagtorch.results.rows import RowKey

# The front runs through the markers and beside the other lines, so it is a pale band behind them.
_FRONT = LineStyle(color=GUIDE, linewidth=5, zorder=1)
_FRONT_ALPHA = 0.25
_READING = (
    "Lower and further left is better. No ranked filter is both cheaper and more accurate than one on the Pareto "
    "front. Bars are 95% intervals."
)


def seconds(table: StoredTable) -> Iterator[Chart]:
    """Draw each filter's error against its time."""
    costs = {row: row.summary.seconds for row in table.rows if row.has("rmse") and row.summary.seconds > 0}
    if len(costs) < 2:
        return
    figure = new_figure(3.3, 7.0)
    axes = figure.subplots()
    for row, cost in costs.items():
        axes.errorbar(cost, row.mean("rmse"), row.half_width("rmse"), elinewidth=0.9, **row.style())
    entries = [legend_entry(_label(row.name, row), **row.style() | {"linestyle": "none"}) for row in table.rows]
    _scale_axes(axes, "Cost (seconds per seed)", costs, costs)
    legend_below(figure, entries + _draw_front(axes, costs))
    caption = f"{_READING} Times include learning, and depend on the machine and its load."
    yield Chart("cost", "Skill against cost", caption, figure)


def model_runs(table: StoredTable) -> Iterator[Chart]:
    """Draw the error against `model_runs`, with a line through each filter's sizes of ensemble."""
    scored = [row for row in table.rows if row.has("rmse")]
    costs = {row: cost for row in scored if (cost := row.summary.model_runs)}
    if len(costs) < 2:
        return
    figure = new_figure(3.3, 7.0)
    axes = figure.subplots()
    entries = _draw_member_sweeps(axes, costs)
    for row in scored:
        if row not in costs:
            level = row.style() | {"marker": "none", "linewidth": 1.0}
            axes.axhline(row.mean("rmse"), **level)
            entries.append(legend_entry(f"{_label(row.name, row)}: no count", **level))
    entries += [legend_entry(_label(row.name, row), linestyle="none") for row in table.rows if row.trouble]
    _scale_axes(axes, "Cost (model runs)", costs, scored)
    legend_below(figure, entries + _draw_front(axes, costs))
    caption = (
        f"{_READING} A line joins the rows of a filter that differ only in their members. A level line is a filter "
        "with no count, such as one that never steps the flow's equations. The cost is the same on any machine."
    )
    yield Chart("model_runs", "Skill against model runs", caption, figure)


def _draw_member_sweeps(axes: Axes, costs: Mapping[StoredRow, float]) -> list[Line2D]:
    """Join the rows that differ only in `members`, and give the legend's entries."""
    sweeps: dict[RowKey, list[StoredRow]] = defaultdict(list)
    for row in sorted(costs, key=costs.__getitem__):
        sweeps[take_out(row.key, "members")[0]].append(row)
    variants: Counter[str] = Counter()
    entries = []
    for key in sorted(sweeps, key=listing_order):
        rows = sweeps[key]
        first = rows[0]
        style = first.style(variants[key.filter])
        variants[key.filter] += 1
        name = row_name(key, bool(first.summary.looks_ahead))
        if len(rows) == 1:
            name = first.name
            style["linestyle"] = "none"
        means = [row.mean("rmse") for row in rows]
        half_widths = [row.half_width("rmse") for row in rows]
        axes.errorbar([costs[row] for row in rows], means, half_widths, elinewidth=0.9, **style)
        entries.append(legend_entry(_label(name, first), **style))
    return entries


def _scale_axes(axes: Axes, label: str, costs: Mapping[StoredRow, float], shown: Iterable[StoredRow]) -> None:
    log_axis(axes, "x", min(costs.values()) / 1.6, max(costs.values()) * 1.6)
    if 5 < max(costs.values()) / min(costs.values()) < 100:  # one wide panel has room for more than powers of ten
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    scale_scores(axes, "y", [(row, "rmse") for row in shown])
    axes.set(xlabel=label, ylabel=AXIS_LABELS["rmse"])
    axes.grid()


def _draw_front(axes: Axes, costs: Mapping[StoredRow, float]) -> list[Line2D]:
    """Draw steps through the ranked rows that no other beats in both cost and error, and give the legend's entry."""
    front: list[tuple[float, float]] = []
    for cost, error in sorted((cost, row.mean("rmse")) for row, cost in costs.items() if row.ranked):
        if not front or error < front[-1][1]:
            front.append((cost, error))
    if not front:
        return []
    corners = [*front, (axes.get_xlim()[1], front[-1][1])]
    axes.step(*zip(*corners, strict=True), where="post", alpha=_FRONT_ALPHA, **_FRONT)
    return [legend_entry("Pareto front", alpha=_FRONT_ALPHA, **_FRONT)]


def _label(name: str, row: StoredRow) -> str:
    return plain(name) if row.ranked else f"{plain(name, 32)}: {row.trouble or 'not ranked'}"
