"""One leaderboard as pictures: its scores side by side, and skill against cost."""

from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes

from lagtorch.figures.drawing import ALERT, GUIDE_LINE, Chart, legend_below, legend_entry, log_axis
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.scores.curves import scale_scores
from lagtorch.figures.stored import StoredRow, StoredTable
from lagtorch.figures.style import is_narrow, new_figure, plain


def scores(table: StoredTable) -> Iterator[Chart]:
    """Draw the main scores side by side, with a line for each filter."""
    rows = table.rows
    others = ("spread_skill",) if is_narrow() else ("corr", "crps", "spread_skill")
    shown = ["rmse", *(score for score in others if any(row.has(score) for row in rows))]
    figure = new_figure(0.95 + 0.27 * len(rows))
    for score, axes in zip(shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True):
        for place, row in enumerate(rows):
            _draw_row(axes, place, row, score)
        scale_scores(axes, "x", [(row, score) for row in rows])
        axes.set(xlabel=AXIS_LABELS[score], ylim=(len(rows) - 0.4, -0.6))
        axes.set_yticks(range(len(rows)), [plain(row.name) for row in rows], size="medium")
        axes.tick_params(axis="y", length=0, labelleft=score == "rmse")
        axes.grid(axis="y")
    caption = (
        "Filters in the leaderboard's order. Markers are means, bars are 95% intervals and ticks are single seeds. "
        "A calibrated filter has a spread equal to its error."
    )
    yield Chart("scores", "Scores", caption, figure)


def cost(table: StoredTable) -> Iterator[Chart]:
    """Draw each filter's error against its time."""
    rows = [row for row in table.rows if row.has("rmse") and row.summary.seconds > 0]
    if len(rows) < 2:
        return
    figure = new_figure(3.3, 7.0)
    axes = figure.subplots()
    for row in rows:
        axes.errorbar(row.summary.seconds, row.mean("rmse"), row.half_width("rmse"), elinewidth=0.9, **row.style())
    times = [row.summary.seconds for row in rows]
    log_axis(axes, "x", min(times) / 1.6, max(times) * 1.6)
    scale_scores(axes, "y", [(row, "rmse") for row in rows])
    if front := _pareto_front([row for row in rows if row.ranked]):
        corners = [*front, (axes.get_xlim()[1], front[-1][1])]
        axes.step(*zip(*corners, strict=True), where="post", **GUIDE_LINE)
    axes.set(xlabel="Cost (seconds per seed)", ylabel=AXIS_LABELS["rmse"])
    axes.grid()
    entries = [legend_entry(_cost_label(row), **row.style() | {"linestyle": "none"}) for row in table.rows]
    legend_below(figure, [*entries, legend_entry("Pareto front", **GUIDE_LINE)])
    caption = (
        "Lower and further left is better. No ranked filter is both cheaper and more accurate than one on the Pareto "
        "front. Bars are 95% intervals. Times include learning, and depend on the machine and its load."
    )
    yield Chart("cost", "Skill against cost", caption, figure)


def _pareto_front(rows: Sequence[StoredRow]) -> list[tuple[float, float]]:
    """List the seconds and the error of the rows that no other beats in both, cheapest first."""
    front: list[tuple[float, float]] = []
    for seconds, error in sorted((row.summary.seconds, row.mean("rmse")) for row in rows):
        if not front or error < front[-1][1]:
            front.append((seconds, error))
    return front


def _cost_label(row: StoredRow) -> str:
    return plain(row.name) if row.ranked else f"{plain(row.name, 32)}: {row.trouble or 'not ranked'}"


def _draw_row(axes: Axes, place: int, row: StoredRow, score: str) -> None:
    if row.trouble:
        words = row.trouble_note if score == "rmse" else row.trouble
        text = axes.text(0.03, place, words, color=ALERT, style="italic", size="small", va="center")
        text.set(transform=axes.get_yaxis_transform(), in_layout=False)
    elif row.has(score):
        seeds = list(row.summary.values(score).values())
        axes.plot(seeds, [place] * len(seeds), "|", color=row.look.color, markersize=8, markeredgewidth=0.7, alpha=0.7)
        axes.errorbar(row.mean(score), place, xerr=row.half_width(score), **row.style())
