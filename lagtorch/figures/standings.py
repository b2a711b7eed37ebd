"""One leaderboard as pictures: its scores side by side, and skill against cost."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from lagtorch.figures.cases import Case, Row
from lagtorch.figures.curves import Curve, Panel, scale_scores
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.marks import ALERT, GUIDE_LINE, Chart, headline, key, legend_below, line_style, log_axis
from lagtorch.figures.style import new_figure, plain


def scores(case: Case) -> Iterator[Chart]:
    shown = ["rmse", *(name for name in ("corr", "crps", "spread_skill") if any(row.has(name) for row in case.rows))]
    figure = new_figure(0.95 + 0.27 * len(case.rows))
    for index, (name, axes) in enumerate(zip(shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True)):
        for place, row in enumerate(case.rows):
            _draw_row(axes, place, row, name, explain=index == 0)
        scale_scores(axes, "x", [_panel(name, case.rows)])
        axes.set(xlabel=AXIS_LABELS[name], ylim=(len(case.rows) - 0.4, -0.6))
        axes.set_yticks(*(([],) if index else (range(len(case.rows)), [row.label for row in case.rows])))
        axes.hlines(range(len(case.rows)), *axes.get_xlim(), color="#ececec", linewidth=0.6, zorder=0)
        axes.tick_params(axis="y", length=0, labelsize=9)
    headline(figure, f"{case.heading}: scores")
    caption = (
        "Filters in the leaderboard's order. Markers are means, bars are 95% intervals and ticks are single seeds. "
        "A calibrated filter has a spread equal to its error."
    )
    yield Chart("scores", "Scores", caption, figure)


def cost(case: Case) -> Iterator[Chart]:
    rows = [row for row in case.rows if row.has("rmse") and row.mean("seconds") > 0]
    if len(rows) < 2:
        return
    figure = new_figure(3.3, 7.0)
    axes = figure.subplots()
    for row in rows:
        seconds, error, half = row.mean("seconds"), row.mean("rmse"), row.mean("rmse_ci")
        style = line_style(row)
        style["markersize"] *= 1.3
        axes.plot([seconds, seconds], [error - half, error + half], color=style["color"], linewidth=0.9)
        axes.plot(seconds, error, zorder=3, **style)
    times = [row.mean("seconds") for row in rows]
    log_axis(axes, "x", min(times) / 1.6, max(times) * 1.6)
    scale_scores(axes, "y", [_panel("rmse", rows)])
    if best := pareto_front([row for row in rows if row.ranked]):
        x, y = [row.mean("seconds") for row in best], [row.mean("rmse") for row in best]
        axes.step([*x, axes.get_xlim()[1]], [*y, y[-1]], where="post", **GUIDE_LINE)
    axes.set(xlabel="Cost (seconds per seed)", ylabel=AXIS_LABELS["rmse"])
    axes.grid()
    headline(figure, f"{case.heading}: skill against cost")
    keys = [key(_cost_label(row), **line_style(row) | {"linestyle": "none"}) for row in case.rows]
    legend_below(figure, [*keys, key("Pareto front", **GUIDE_LINE)])
    caption = (
        "Lower and further left is better. No ranked filter is both cheaper and more accurate than one on the Pareto "
        "front. Bars are 95% intervals. Times include learning, and depend on the machine and its load."
    )
    yield Chart("cost", "Skill against cost", caption, figure)


def pareto_front(rows: Sequence[Row]) -> list[Row]:
    """The rows that no other beats in both cost and error, cheapest first."""
    front: list[Row] = []
    for row in sorted(rows, key=lambda row: (row.mean("seconds"), row.mean("rmse"))):
        if not front or row.mean("rmse") < front[-1].mean("rmse"):
            front.append(row)
    return front


def _cost_label(row: Row) -> str:
    return row.label if row.ranked else f"{plain(row.name, 32)}: {row.trouble or 'not ranked'}"


def _panel(score: str, rows: Sequence[Row]) -> Panel:
    return Panel("", score, score, [Curve("", {}, dict(enumerate(rows)))])


def _draw_row(axes: Axes, place: int, row: Row, score: str, explain: bool) -> None:
    if row.trouble:
        words = row.trouble_note if explain else row.trouble
        on_line = axes.get_yaxis_transform()
        text = axes.text(0.03, place, words, color=ALERT, style="italic", size=8, va="center", transform=on_line)
        text.set_in_layout(False)
    elif row.has(score):
        style, mean, half = line_style(row), row.mean(score), row.mean(f"{score}_ci")
        seeds = [record.scores.get(score, np.nan) for record in row.records]
        axes.plot(seeds, [place] * len(seeds), "|", color=style["color"], markersize=8, markeredgewidth=0.7, alpha=0.7)
        axes.plot([mean - half, mean + half], [place, place], color=style["color"])
        axes.plot(mean, place, **style)
