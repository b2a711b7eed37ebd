"""The verdicts of a comparison of two leaderboards or two filters, as tables."""

from itertools import groupby

from lagtorch.results.change import NO_INTERVAL, PAIRED, WELCH
from lagtorch.results.compare import BETTER, NO_EVIDENCE, WORSE, Comparison, RowComparison
from lagtorch.results.digits import significant
from lagtorch.results.display.layout import TableLayout, TextTable
from lagtorch.results.display.ranked import fairness_legend, marked_name
from lagtorch.results.rows import with_source
from lagtorch.results.scores import Kind, kind

_COLUMNS = ("filter", "old", "new", "change", "95% interval", "p", "test", "verdict")
_ROOM_FOR_NAMES = 16
_MEANING: dict[Kind | None, str] = {
    Kind.ERROR: "Change in {metric}, as a share of the old value: negative is better.",
    Kind.CORRELATION: "Change in {metric}, as new minus old: positive is better.",
    Kind.RATIO: "Change in the factor by which {metric} misses 1: negative is better.",
}
_TESTS = {
    PAIRED: "paired N: only the N seeds with the same truth on both sides are used.",
    WELCH: "Welch: the truths differ or a side has no seeds file, so only larger changes show.",
    NO_INTERVAL: "no interval: a side has a single value, so the tolerance alone decides.",
}


def render_comparison(comparison: Comparison, layout: TableLayout) -> str:
    """Write a table for each problem, the rows that only one side has, a legend, and the count of each verdict."""
    blocks = []
    for _, group in groupby(comparison.rows, key=lambda row: row.key.problem):
        rows = list(group)
        blocks.append(layout.table(_table(rows, comparison, layout.width)))
        blocks.append(layout.notes(f"{row.new.key.label}: {row.remark}." for row in rows if row.remark))
    unmatched = [
        f"Only in {side} ({problem.title}): {', '.join(key.label for key in group)}."
        for side, keys in (("OLD", comparison.only_old), ("NEW", comparison.only_new))
        for problem, group in groupby(keys, key=lambda key: key.problem)
    ]
    tally = ", ".join(f"{comparison.count(verdict)} {verdict}" for verdict in (WORSE, BETTER, NO_EVIDENCE))
    blocks += [layout.notes(unmatched), layout.notes(_legend(comparison)), f"{comparison.metric}: {tally}."]
    return "\n\n".join(filter(None, blocks))


def _table(rows: list[RowComparison], comparison: Comparison, width: int | None) -> TextTable:
    title = rows[0].key.problem.title
    if comparison.of_filters:
        title += f": {marked_name(rows[0].new)} (new) against {marked_name(rows[0].old)} (old)"
    cells = [_cells(row, comparison.metric) for row in rows]
    columns = {name: [line.get(name, "") for line in cells] for name in _COLUMNS}
    bold = {(name, line) for name in _COLUMNS for line, row in enumerate(rows) if row.verdict != NO_EVIDENCE}
    table = TextTable(title, columns, bold)
    # A narrow terminal loses the means before it loses anything that the verdict rests on.
    for dropped in (("old", "new"), ("p",)):
        if width and table.width(_ROOM_FOR_NAMES) > width:
            table = table.select(name for name in table.columns if name not in dropped)
    return table


def _cells(row: RowComparison, metric: str) -> dict[str, str]:
    cells = {"filter": with_source(row.new.key.label, row.new.source), "verdict": row.verdict}
    change = row.change
    if change is None:
        return cells
    if kind(metric) is Kind.CORRELATION:
        value, high, low = (f"{-fall:+z.3f}" for fall in change.difference[:3])
    else:
        value, low, high = map(_percent, change.difference[:3])
    test = f"{PAIRED} {change.pairs}" if change.test == PAIRED else change.test
    cells |= {"old": significant(change.old), "new": significant(change.new), "change": value, "test": test}
    if change.test != NO_INTERVAL:
        cells["95% interval"] = f"{low} to {high}"
        cells["p"] = "<0.001" if row.p < 0.001 else f"{row.p:.{3 if row.p < 0.1 else 2}f}"
    return cells


def _percent(fraction: float) -> str:
    if abs(fraction) >= 100:
        return f"{100 * fraction:+.0e}%"
    return f"{fraction:+z.{1 if abs(fraction) < 0.2 else 0}%}"


def _legend(comparison: Comparison) -> list[str]:
    used = {row.change.test for row in comparison.rows if row.change}
    rule = f"A verdict needs a change of at least {100 * comparison.tolerance:g}%"
    if used - {NO_INTERVAL}:
        rule += ", and p < 0.05 after Holm's correction"
    legend = [_MEANING[kind(comparison.metric)].format(metric=comparison.metric), f"{rule}."]
    legend += [text for test, text in _TESTS.items() if test in used]
    if comparison.of_filters:
        legend += fairness_legend([side for row in comparison.rows for side in (row.old, row.new)])
    return list(dict.fromkeys(legend))
