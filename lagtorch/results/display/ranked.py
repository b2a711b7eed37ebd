"""The ranked table of one problem: filters down, and scores across."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from lagtorch.results.change import NO_INTERVAL, WELCH, Change, measure_change
from lagtorch.results.digits import significant, with_interval
from lagtorch.results.display.layout import Markdown, TableLayout, Terminal, TextTable
from lagtorch.results.published import with_published
from lagtorch.results.ranking import RANKED_BY, can_lead, ranked_tables, shared_seeds
from lagtorch.results.rows import FIRST_TUNING_SEED, TUNING, Row, counted, rows_of, with_source
from lagtorch.results.scores import badness, in_order, is_score, kind
from lagtorch.results.statistics import LEVEL
from lagtorch.results.store import Record

DAGGER = "†"
INTERVAL_LEGEND = "± is the half-width of the 95% interval."
_ESSENTIAL = ("rank", "filter", "source", "seeds", RANKED_BY, "rmse_forecast")
# What a narrow table shows, as far as there is room. The other scores come after these.
_PRIORITY = (
    "error_parameters",
    "corr",
    "seconds",
    "model_runs",
    "knows",
    "spread_skill",
    "rmse_lower",
    "error_d",
    "error_sigma",
    "crps",
    "nees",
)
_ROOM_FOR_NAMES = 24


def render(records: Iterable[Record], markdown: bool = False, width: int | None = None) -> str:
    """Write the ranked tables of stored records, in Markdown or for a terminal that is `width` characters wide.

    The table of a challenge has the published rows too.
    """
    layout = Markdown() if markdown else Terminal(width)
    rows, notes = with_published(rows_of(records))
    return "\n".join(filter(None, [render_ranked(rows, layout), layout.notes(notes)]))


def render_ranked(rows: Iterable[Row], layout: TableLayout, scores: Sequence[str] = ()) -> str:
    """Write a ranked table for each problem, and one legend.

    Args:
        rows: The rows of any number of problems.
        layout: A terminal, Markdown or LaTeX.
        scores: The scores to show. By default, as many as the layout has room for.
    """
    tables = []
    left_out: set[str] = set()
    for ranked in ranked_tables(rows).values():
        table = ranked_table(ranked, scores)
        if layout.is_for_paper:
            best = {(name, line) for name in table.columns for line in best_lines(ranked, name)}
            table = replace(table, bold=best, legend=[*table.legend, "The best value of each score is bold."])
        tables.append(_fit(table, ranked, layout.width) if layout.width and not scores else table)
        left_out |= table.columns.keys() - tables[-1].columns.keys()
    if left_out:
        tables[-1].legend.append(f"No room for {', '.join(in_order(left_out))}: the CSV has them all.")
    return layout.page(tables)


def ranked_table(rows: list[Row], scores: Sequence[str] = ()) -> TextTable:
    """Format the ranked rows of one problem. The best row, and those that cannot be told from it, are bold."""
    gaps = [measure_change(rows[0], row, RANKED_BY) if can_lead(row) else None for row in rows]
    leading = [line for line, gap in enumerate(gaps) if gap and gap.difference.p >= LEVEL]
    own = "yours" if any(row.key.published for row in rows) else ""
    columns = {
        "rank": [f"{'*' if line in leading else ''}{row.rank or '-'}" for line, row in enumerate(rows)],
        "filter": [_name(row) for row in rows],
        "source": [row.source or own for row in rows],
        "knows": [row.knows for row in rows],
    }
    title = rows[0].key.problem.title
    if len({row.seeds for row in rows}) > 1 or any(row.unfinished for row in rows):
        columns["seeds"] = [describe_seeds(row) for row in rows]
    elif rows[0].seeds > 1 or rows[0].results:
        title += f", {counted(rows[0].seeds, 'seed')}"
    if rows[0].budget is not None:
        title += f", budget {rows[0].budget:g}"
    for score in scores or in_order(score for row in rows for score in row.means):
        columns[score] = [with_interval(row.means[score]) if score in row.means else "" for row in rows]
    columns["seconds"] = [significant(row.seconds, 2) for row in rows]
    columns["model_runs"] = [_describe_model_runs(row) for row in rows]
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    bold = {(name, line) for name in columns for line in leading}
    trained = [f"{row.key.label} was trained on {row.trained_on}." for row in rows if row.trained_on]
    return TextTable(title, columns, bold, _legend(rows, gaps) + outdated_legend(rows, columns) + trained)


def best_lines(rows: Sequence[Row | None], score: str) -> list[int]:
    """Find the rows whose mean of `score` is the best among those that can lead. Two versions of it have no best."""
    lines = {line: row for line, row in enumerate(rows) if row and can_lead(row) and kind(score) and score in row.means}
    if len({row.version_of(score) for row in lines.values()}) > 1:
        return []
    values = {line: badness(score, row.means[score].mean) for line, row in lines.items()}
    return [line for line, value in values.items() if value == min(values.values())]


def marked_name(row: Row) -> str:
    """Name a row with all its marks."""
    return with_source(_name(row), row.source)


def _name(row: Row) -> str:
    return f"{row.key.label} {DAGGER}" if row.looks_ahead else row.key.label


def describe_seeds(row: Row) -> str:
    if not row.unfinished:
        return str(row.seeds)
    statuses = {result.status for result in row.results.values()} - {"ok"}
    return f"{row.unfinished}/{row.seeds} {statuses.pop() if len(statuses) == 1 else 'unfinished'}"


def _describe_model_runs(row: Row) -> str:
    """Write a whole number in full, since 128 members must not read as 130."""
    count = row.model_runs
    if count is None:
        return "unstated" if row.cost_is_unstated else ""
    return f"{count:.0f}" if count >= 100 else f"{count:.3g}"


def fairness_legend(rows: Sequence[Row]) -> list[str]:
    """Explain what makes a score look better than it is."""
    legend = []
    if any(row.looks_ahead for row in rows):
        legend.append(f"{DAGGER} looks ahead: its estimates depend on later tracks, as when it learns from them all.")
    if any(row.key.split == TUNING for row in rows):
        legend.append(f"Tuning tables hold the seeds from {FIRST_TUNING_SEED} up, which are for choosing options.")
    if any(row.key.published for row in rows):
        legend.append("Published rows come with lagtorch. They have the same truths, and another machine's seconds.")
    if any(row.submitted for row in rows):
        legend.append("A submitted row came from files. Its knows, cost and causality are its author's word.")
    return legend + _budget_legend(rows)


def _budget_legend(rows: Sequence[Row]) -> list[str]:
    legend = []
    for row in rows:
        if row.over_budget:
            legend.append(
                f"{row.key} has no rank: its {row.known_model_runs:g} model_runs are over the budget of {row.budget:g}."
            )
        elif row.cost_is_unstated:
            legend.append(f"{row.key} states no cost, so it may be over the budget of {row.budget:g} model_runs.")
    return legend


def outdated_legend(rows: Sequence[Row], shown: Iterable[str]) -> list[str]:
    """Name the filters that have any of the `shown` scores by another definition than today's."""
    outdated = [(row.key.filter, score) for score in shown for row in rows if score in row.outdated_scores]
    if not outdated:
        return []
    filters = ", ".join(sorted({filter for filter, _ in outdated}))
    scores = ", ".join(in_order(score for _, score in outdated))
    return [f"Scored by another release's definition, and not comparable with today's values: {scores} of {filters}."]


def _legend(rows: list[Row], gaps: list[Change | None]) -> list[str]:
    tests = {gap.test for gap in gaps[1:] if gap}
    intervals = [row.means[RANKED_BY].has_interval for row in rows if RANKED_BY in row.means]
    legend = [f"Ranked by {RANKED_BY}, lowest first. Scores and seconds are means over seeds."]
    if any(intervals):
        legend += [INTERVAL_LEGEND, "* marks the best, and rows that a paired t test at 5% cannot tell from it."]
    if any(row.model_runs is not None for row in rows):
        legend.append("model_runs is the cost in runs of the flow over the record: 40 members are 40.")
    if WELCH in tests:
        legend.append("Welch's test stands in where seeds cannot be paired, and tells fewer rows apart.")
    if NO_INTERVAL in tests or not all(intervals):
        legend.append("A row without ± has no interval and is not tested: that takes two seeds or more.")
    if len({frozenset(row.results) for row in rows if can_lead(row) and row.results}) > 1:
        shared = len(shared_seeds(rows))
        basis = f"the {shared} that they share" if shared else "their means, as they share none"
        legend.append(f"The rows of {rows[0].key.problem.title} have different seeds, and are ranked on {basis}.")
    if any(row.unfinished for row in rows):
        legend.append("A row with a diverged or failed seed ranks last, and averages its other seeds if it has any.")
    legend += fairness_legend(rows)
    if not all(row.causal for row in rows):
        which = "Any other row" if any(row.over_budget for row in rows) else "A row"
        legend.append(f"{which} with scores but no rank is not causal: it sees later tracks or the truth's noise.")
    return legend


def _fit(table: TextTable, rows: list[Row], width: int) -> TextTable:
    """Drop the intervals of the lesser scores, and then as many columns as need be."""
    if table.width(_ROOM_FOR_NAMES) <= width:
        return table
    lesser = [name for name in table.columns if name not in _ESSENTIAL]
    means = {
        score: [significant(row.means[score].mean) if score in row.means else "" for row in rows]
        for score in filter(is_score, lesser)
    }
    table = replace(table, columns=table.columns | means)
    chosen = set(_ESSENTIAL) if rows[0].budget is None else {*_ESSENTIAL, "model_runs"}
    for name in [*_PRIORITY, *lesser]:
        if table.select(chosen | {name}).width(_ROOM_FOR_NAMES) <= width:
            chosen.add(name)
    return table.select(name for name in table.columns if name in chosen)
