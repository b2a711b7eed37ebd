"""Skill against cost, in seconds and in runs of the flow."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from lagtorch.figures.drawing import Chart, LineStyle, legend_below, legend_entry, log_axis
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.rows import DrawnRow, listing_order, row_name
from lagtorch.figures.scores.curves import scale_scores
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import GUIDE, INK, WIDTH, new_figure, plain, text_scale
from lagtorch.results.rows import DEFAULT, SUBMITTED

# The front runs through the markers and beside the other lines, so it is a pale band behind them.
_FRONT = LineStyle(color=GUIDE, linewidth=5, zorder=1)
_FRONT_ALPHA = 0.25
_BEYOND_BUDGET = "#f3f3f3"
_READING = (
    "Lower and further left is better. No ranked filter is both cheaper and more accurate than one on the Pareto "
    "front. A line joins a filter's best rows at each of its costs. Bars are 95% intervals."
)


def seconds(table: StoredTable) -> Iterator[Chart]:
    """Draw each filter's error against its time."""
    costs = {row: row.summary.seconds for row in table.standings if row.has("rmse") and row.summary.seconds > 0}
    if len(costs) < 2:
        return
    figure = new_figure(3.3, 7.0)
    legend = _Legend()
    _draw_panel(figure.subplots(), table.standings, costs, legend)
    figure.axes[0].set(xlabel="Cost (seconds per seed)", ylabel=AXIS_LABELS["rmse"])
    legend_below(figure, legend.entries())
    caption = f"{_READING} Times include learning, and depend on the machine and its load."
    if any(row.key.published for row in costs):
        caption += " The published rows were timed on another machine."
    yield Chart("cost", "Skill against cost", caption, figure)


def model_runs(table: StoredTable) -> Iterator[Chart]:
    """Draw the error against `model_runs`, if two rows have a count, or one has and there is a budget."""
    has_budget = table.standings[0].summary.budget is not None
    if len(_counts(table.standings)) + has_budget < 2:
        return
    caption = (
        f"{_READING} A level line is a filter with no count, such as one that never steps the flow's equations. "
        "The cost is the same on any machine."
    )
    if has_budget:
        caption += " A row beyond the budget has no rank."
    yield Chart("model_runs", "Skill against model runs", caption, side_by_side([table.standings]))


def side_by_side(tables: Sequence[Sequence[DrawnRow]]) -> Figure:
    """Draw the error against `model_runs`, with a panel for each table and one legend."""
    figure = new_figure(3.3, 7.0 if len(tables) == 1 else WIDTH)
    legend = _Legend()
    for rows, axes in zip(tables, figure.subplots(1, len(tables), squeeze=False)[0], strict=True):
        _draw_panel(axes, rows, _counts(rows), legend, rows[0].summary.budget, alone=len(tables) == 1)
        axes.set_xlabel("Cost (model runs)")
        if len(tables) > 1:
            axes.set_title(plain(rows[0].key.problem.title, 32))
    figure.axes[0].set_ylabel(AXIS_LABELS["rmse"])
    legend_below(figure, legend.entries())
    return figure


class _Legend:
    """The entries of a figure's legend. A label has the same style in every panel."""

    def __init__(self) -> None:
        self._styles: dict[str, LineStyle] = {}
        self._variants: Counter[str] = Counter()
        self._further: dict[str, Line2D] = {}

    def style(self, label: str, row: DrawnRow, linestyle: str | None = None) -> LineStyle:
        """Give the style of a label. A new one gets the next variant of the look of `row`."""
        if label not in self._styles:
            self._styles[label] = row.style(self._variants[row.key.filter])
            self._variants[row.key.filter] += 1
            if linestyle:
                self._styles[label]["linestyle"] = linestyle
        return self._styles[label]

    def add(self, label: str, **style: object) -> None:
        """Add an entry that stands for no filter's points."""
        self._further[label] = legend_entry(label, **style)

    def entries(self) -> list[Line2D]:
        filters = [legend_entry(label, **self._styles[label]) for label in sorted(self._styles)]
        return [*filters, *self._further.values()]


def _counts(rows: Sequence[DrawnRow]) -> dict[DrawnRow, float]:
    return {row: count for row in rows if row.has("rmse") and (count := row.summary.model_runs)}


def _draw_panel(
    axes: Axes,
    rows: Sequence[DrawnRow],
    costs: Mapping[DrawnRow, float],
    legend: _Legend,
    budget: float | None = None,
    alone: bool = True,
) -> None:
    """Draw the rows of one table. Those that have a score but are not among `costs` become level lines."""
    scored = [row for row in rows if row.has("rmse")]
    span = [*costs.values(), *filter(None, [budget])]
    log_axis(axes, "x", min(span) / 1.6, max(span) * 1.6)
    if alone and 5 < max(span) / min(span) < 100:  # one wide panel has room for more than powers of ten
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    scale_scores(axes, "y", [(row, "rmse") for row in scored])
    axes.grid()
    for series in _series(costs):
        _draw_series(axes, series, costs, legend)
    for row in scored:
        if row not in costs:
            _draw_level(axes, row, legend)
    for row in rows:
        if row.trouble:
            legend.add(_label([row]) + ("" if alone else f" on {row.key.experiment}"), linestyle="none")
    if budget:
        _draw_budget(axes, budget)
    _draw_front(axes, costs, budget or axes.get_xlim()[1], legend)
    _draw_rings(axes, scored, costs, legend)


def _series(costs: Mapping[DrawnRow, float]) -> list[list[DrawnRow]]:
    """Gather the rows of each filter that was run at several counts. Any other row stands alone."""
    families = defaultdict(list)
    for row in sorted(costs, key=lambda row: listing_order(row.key)):
        families[row.key.filter, row.summary.submitted, row.summary.causal, bool(row.summary.looks_ahead)].append(row)
    series = []
    for rows in families.values():
        has_several_counts = len({row.summary.model_runs for row in rows} - {None}) > 1
        series += [rows] if has_several_counts else [[row] for row in rows]
    return series


def _draw_series(axes: Axes, rows: list[DrawnRow], costs: Mapping[DrawnRow, float], legend: _Legend) -> None:
    style = legend.style(_label(rows), rows[0])
    best = {row.summary.model_runs: row for row in sorted(rows, key=lambda row: -row.mean("rmse"))}
    line = sorted((costs[row], row.mean("rmse")) for row in best.values())
    axes.plot(*zip(*line, strict=True), **style | {"marker": "none"})
    means = [row.mean("rmse") for row in rows]
    half_widths = [row.half_width("rmse") for row in rows]
    axes.errorbar([costs[row] for row in rows], means, half_widths, elinewidth=0.9, **style | {"linestyle": "none"})


def _draw_level(axes: Axes, row: DrawnRow, legend: _Legend) -> None:
    """Draw a row with no cost as a line across the panel, with its marker at one end."""
    end = _end_of_level(row)
    style = legend.style(f"{_label([row])}: {'cost not stated' if end else 'no count'}", row, linestyle=":")
    axes.axhline(row.mean("rmse"), markevery=[end], clip_on=False, **style)


def _end_of_level(row: DrawnRow) -> int:
    """Choose 0, the left end, for a row that costs no runs, and 1 for a submitted one that may cost anything."""
    return int(row.summary.submitted and row.summary.model_runs != 0)


def _draw_budget(axes: Axes, budget: float) -> None:
    axes.axvspan(budget, axes.get_xlim()[1], color=_BEYOND_BUDGET, linewidth=0, zorder=0)
    axes.axvline(budget, color=INK, linewidth=0.8, zorder=1)
    axes.annotate(
        f"budget {budget:g}",
        (budget, 0),
        (-3, 3),
        xycoords=axes.get_xaxis_transform(),
        textcoords="offset points",
        ha="right",
        size="small",
    )


def _draw_front(axes: Axes, costs: Mapping[DrawnRow, float], end: float, legend: _Legend) -> None:
    """Draw steps through the ranked rows that no other beats in both cost and error, as far as the cost `end`."""
    front: list[tuple[float, float]] = []
    for cost, error in sorted((cost, row.mean("rmse")) for row, cost in costs.items() if row.ranked):
        if not front or error < front[-1][1]:
            front.append((cost, error))
    if front:
        corners = [*front, (end, front[-1][1])]
        axes.step(*zip(*corners, strict=True), where="post", alpha=_FRONT_ALPHA, **_FRONT)
        legend.add("Pareto front", alpha=_FRONT_ALPHA, **_FRONT)


def _draw_rings(axes: Axes, rows: Sequence[DrawnRow], costs: Mapping[DrawnRow, float], legend: _Legend) -> None:
    """Ring a user's own rows, where they stand among published ones."""
    if not any(row.key.published for row in rows):
        return
    ring = LineStyle(color=INK, marker="o", markersize=13 * text_scale(), fillstyle="none", linestyle="none", zorder=4)
    for row in rows:
        if not row.key.published:
            axes.plot(costs.get(row, axes.get_xlim()[_end_of_level(row)]), row.mean("rmse"), clip_on=False, **ring)
    legend.add("yours; the rest are published", **ring)


def _label(rows: Sequence[DrawnRow]) -> str:
    """Name a row, or the filter of several. Rings tell which are published, so the name does not."""
    first = rows[0]
    key = first.key if len(rows) == 1 else first.key._replace(options=DEFAULT)
    name = row_name(key, bool(first.summary.looks_ahead), SUBMITTED if first.summary.submitted else "")
    if any(row.ranked for row in rows):
        return plain(name)
    return f"{plain(name, 32)}: {first.trouble or ('over budget' if first.summary.over_budget else 'not ranked')}"
