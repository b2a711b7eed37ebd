"""One leaderboard as a picture: its scores side by side."""

from collections.abc import Iterator

from matplotlib.axes import Axes

from lagtorch.figures.drawing import ALERT, Chart
from lagtorch.figures.glossary import AXIS_LABELS
from lagtorch.figures.rows import DrawnRow
from lagtorch.figures.scores.curves import scale_scores
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import GUIDE, INK, is_narrow, new_figure, plain


def scores(table: StoredTable) -> Iterator[Chart]:
    """Draw the main scores side by side, with a line for each filter."""
    rows = table.standings
    others = ("spread_skill",) if is_narrow() else ("corr", "crps", "spread_skill")
    shown = ["rmse", *(score for score in others if any(row.has(score) for row in rows))]
    figure = new_figure(0.95 + 0.27 * len(rows))
    for score, axes in zip(shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True):
        for place, row in enumerate(rows):
            _draw_row(axes, place, row, score)
        scale_scores(axes, "x", [(row, score) for row in rows])
        axes.set(xlabel=AXIS_LABELS[score], ylim=(len(rows) - 0.4, -0.6))
        axes.set_yticks(range(len(rows)), [_label(row) for row in rows], size="medium")
        for label, row in zip(axes.get_yticklabels(), rows, strict=True):
            label.set_color(GUIDE if row.key.published else INK)
        axes.tick_params(axis="y", length=0, labelleft=score == "rmse")
        axes.grid(axis="y")
    caption = (
        "Filters in the leaderboard's order. Markers are means, bars are 95% intervals and ticks are single seeds. "
        "A calibrated filter has a spread equal to its error."
    )
    yield Chart("scores", "Scores", caption, figure)


def _label(row: DrawnRow) -> str:
    return f"{plain(row.name)}: over budget" if row.summary.over_budget else plain(row.name)


def _draw_row(axes: Axes, place: int, row: DrawnRow, score: str) -> None:
    if row.trouble:
        words = row.trouble_note if score == "rmse" else row.trouble
        text = axes.text(0.03, place, words, color=ALERT, style="italic", size="small", va="center")
        text.set(transform=axes.get_yaxis_transform(), in_layout=False)
    elif row.has(score):
        seeds = list(row.summary.values(score).values())
        axes.plot(seeds, [place] * len(seeds), "|", color=row.look.color, markersize=8, markeredgewidth=0.7, alpha=0.7)
        axes.errorbar(row.mean(score), place, xerr=row.half_width(score), **row.style())
