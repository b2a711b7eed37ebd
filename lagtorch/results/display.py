"""Leaderboards for people to read: in a terminal, in Markdown, and as cells for the report."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from lagtorch.results import text_table
from lagtorch.results.change import NO_INTERVAL, WELCH, Change
from lagtorch.results.digits import PLUS_MINUS, significant, with_interval
from lagtorch.results.ranking import RANKED_BY, gaps_to_best, ranked_groups, shared_seeds
from lagtorch.results.rows import Row, rows_of
from lagtorch.results.scores import in_order
from lagtorch.results.statistics import LEVEL

if TYPE_CHECKING:
    from lagtorch.results.store import Record

_TEXT_COLUMNS = ("filter", "knows", "seeds")
# What a narrow terminal shows, as far as there is room. The scores of parts come after these.
_PRIORITY = ("corr", "seconds", "knows", "spread_skill", "error_d", "error_sigma", "crps", "nees")
_ESSENTIAL = ("rank", "filter", "seeds", RANKED_BY)
_ROOM_FOR_NAMES = 24


@dataclass(frozen=True)
class FormattedTable:
    """Cells are plain text. `numeric` is by column; `leading` is by row: the best and those not told apart from it."""

    experiment: str
    setting: str
    tracers: int
    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    leading: list[bool]
    legend: list[str]

    def select(self, names: Iterable[str]) -> "FormattedTable":
        kept = sorted(map(self.header.index, names))
        rows = [[row[index] for index in kept] for row in self.rows]
        return replace(self, header=[self.header[i] for i in kept], rows=rows, numeric=[self.numeric[i] for i in kept])


def formatted_tables(records: Iterable["Record"], scores: Sequence[str] | None = None) -> list[FormattedTable]:
    """One table for each experiment, setting and tracer count, with `scores` or else all that apply."""
    return [_format(group, scores) for group in ranked_groups(rows_of(records))]


def render(records: Iterable["Record"], markdown: bool = False, width: int | None = None) -> str:
    return render_rows(rows_of(records), markdown, width)


def render_rows(
    rows: Iterable[Row], markdown: bool = False, width: int | None = None, scores: Sequence[str] | None = None
) -> str:
    """The ranked tables and one legend. In a terminal, the `scores` default to as many as fit."""
    width = width or text_table.terminal_width()
    blocks, legend, left_out = [], [], set()
    for group in ranked_groups(rows):
        table = _format(group, scores)
        if markdown:
            body = text_table.markdown_table(table.header, table.rows, table.numeric, table.leading)
        else:
            shown = table if scores else _fit(table, width)
            left_out |= set(table.header) - set(shown.header)
            body = text_table.terminal_table(shown.header, shown.rows, shown.numeric, wrap=1, width=width)
        blocks.append(f"{text_table.heading(table.title, markdown, width)}\n{body}")
        legend += table.legend
    if left_out:
        legend.append(f"No room for {', '.join(in_order(left_out))}: the CSV has them all.")
    return "\n\n".join([*blocks, text_table.paragraphs(dict.fromkeys(legend), markdown, width)])


def _format(group: list[Row], scores: Sequence[str] | None) -> FormattedTable:
    gaps = gaps_to_best(group)
    leading = [gap is not None and gap.difference.p >= LEVEL for gap in gaps]
    columns = {
        "rank": [f"{'*' if lead else ''}{row.rank or '-'}" for row, lead in zip(group, leading, strict=True)],
        "filter": [row.key.label for row in group],
        "knows": [row.knows for row in group],
    }
    key = group[0].key
    title = key.title
    if len({row.seeds for row in group}) > 1 or any(row.unfinished for row in group):
        columns["seeds"] = [_describe_seeds(row) for row in group]
    elif group[0].seeds > 1 or group[0].results:
        title += f", {group[0].seeds} seed{'s' if group[0].seeds > 1 else ''}"
    for score in scores or in_order(score for row in group for score in row.estimates):
        columns[score] = [with_interval(row.estimates[score]) if score in row.estimates else "" for row in group]
    columns["seconds"] = [significant(row.seconds, 2) for row in group]
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    rows = [list(cells) for cells in zip(*columns.values(), strict=True)]
    numeric = [name not in _TEXT_COLUMNS for name in columns]
    return FormattedTable(*key.problem, title, list(columns), rows, numeric, leading, _legend(group, gaps))


def _describe_seeds(row: Row) -> str:
    statuses = Counter(result.status for result in row.results.values() if result.status != "ok")
    if not row.unfinished:
        return str(row.seeds)
    return f"{row.unfinished}/{row.seeds} {next(iter(statuses)) if len(statuses) == 1 else 'unfinished'}"


def _legend(group: list[Row], gaps: list[Change | None]) -> list[str]:
    tests = {gap.test for gap in gaps[1:] if gap}
    intervals = [row.estimates[RANKED_BY].has_interval for row in group if RANKED_BY in row.estimates]
    legend = [f"Ranked by {RANKED_BY}, lowest first. Scores and seconds are means over seeds."]
    if any(intervals):
        legend.append("± is the half-width of the 95% interval.")
        legend.append("* marks the best, and rows that a paired t test at 5% cannot tell from it.")
    if WELCH in tests:
        legend.append("Welch's test stands in where seeds cannot be paired, and tells fewer rows apart.")
    if NO_INTERVAL in tests or not all(intervals):
        legend.append("A row without ± has no interval and is not tested: that takes two seeds or more.")
    finished = [row for row in group if row.causal and not row.unfinished]
    if len({frozenset(row.results) for row in finished if row.results}) > 1:
        shared = len(shared_seeds(group))
        basis = f"the {shared} that they share" if shared else "their means, as they share none"
        legend.append(f"The rows of {group[0].key.title} have different seeds, and are ranked on {basis}.")
    if any(row.unfinished for row in group):
        legend.append("A row with a diverged or failed seed ranks last, and averages its other seeds.")
    if not all(row.causal for row in group):
        legend.append("A row with no rank is not causal: it sees later tracks or the truth's noise.")
    return legend


def _fit(table: FormattedTable, width: int) -> FormattedTable:
    """Drop the intervals of the lesser scores, which keep their rounding, and then as many columns as need be."""
    if _fits(table, width):
        return table
    rows = [
        [
            cell.partition(PLUS_MINUS)[0] if name not in _ESSENTIAL else cell
            for name, cell in zip(table.header, row, strict=True)
        ]
        for row in table.rows
    ]
    table = replace(table, rows=rows)
    chosen = [name for name in table.header if name in _ESSENTIAL]
    for name in dict.fromkeys([*_PRIORITY, *table.header]):
        if name in table.header and name not in chosen and _fits(table.select([*chosen, name]), width):
            chosen.append(name)
    return table.select(chosen)


def _fits(table: FormattedTable, width: int) -> bool:
    """Long names fold, so that one row's options do not push out everyone's scores."""
    rows = [[rank, name[:_ROOM_FOR_NAMES], *rest] for rank, name, *rest in table.rows]
    return text_table.natural_width(table.header, rows, table.numeric) <= width
