"""A comparison of two leaderboards, for a terminal or in Markdown."""

from collections.abc import Iterator
from itertools import groupby

from lagtorch.results import text_table
from lagtorch.results.change import NO_INTERVAL, PAIRED, WELCH, Change
from lagtorch.results.compare import BETTER, NO_EVIDENCE, WORSE, Comparison, RowComparison
from lagtorch.results.digits import significant
from lagtorch.results.rows import RowKey
from lagtorch.results.scores import Kind, kind

_HEADER = ("filter", "old", "new", "change", "95% interval", "p", "test", "verdict")
_NUMERIC = (False, True, True, True, False, True, False, False)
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


def render_comparison(comparison: Comparison, markdown: bool = False, width: int | None = None) -> str:
    width = width or text_table.terminal_width()
    blocks = [
        _block(list(rows), comparison.metric, markdown, width)
        for _, rows in groupby(comparison.rows, key=lambda row: row.key.problem)
    ]
    lone = [*_lone_rows("OLD", comparison.only_old), *_lone_rows("NEW", comparison.only_new)]
    blocks += [text_table.paragraphs(texts, markdown, width) for texts in (lone, _legend(comparison)) if texts]
    tally = ", ".join(f"{comparison.count(verdict)} {verdict}" for verdict in (WORSE, BETTER, NO_EVIDENCE))
    return "\n\n".join([*blocks, f"{comparison.metric}: {tally}."])


def _block(rows: list[RowComparison], metric: str, markdown: bool, width: int) -> str:
    cells = [[row.key.label, *_cells(row, metric), row.verdict] for row in rows]
    if markdown:
        body = text_table.markdown_table(_HEADER, cells, _NUMERIC, [row.verdict != NO_EVIDENCE for row in rows])
    else:
        body = _terminal_table(cells, width)
    parts = [f"{text_table.heading(rows[0].key.title, markdown, width)}\n{body}"]
    if remarks := [f"{row.key.label}: {row.remark}." for row in rows if row.remark]:
        parts.append(text_table.paragraphs(remarks, markdown, width))
    return ("\n\n" if markdown else "\n").join(parts)


def _terminal_table(cells: list[list[str]], width: int) -> str:
    """A narrow terminal loses the means before it loses anything that the verdict rests on."""
    for dropped in ((), ("old", "new"), ("old", "new", "p")):
        kept = [index for index, name in enumerate(_HEADER) if name not in dropped]
        header, numeric = [_HEADER[index] for index in kept], [_NUMERIC[index] for index in kept]
        rows = [[row[index] for index in kept] for row in cells]
        short_names = [[name[:16], *rest] for name, *rest in rows]
        if text_table.natural_width(header, short_names, numeric) <= width:
            break
    return text_table.terminal_table(header, rows, numeric, wrap=0, width=width)


def _cells(row: RowComparison, metric: str) -> list[str]:
    change = row.change
    if change is None:
        return [""] * 6
    value, low, high = _signed_changes(change, metric)
    means = [significant(change.old), significant(change.new)]
    if change.test == NO_INTERVAL:
        return [*means, value, "", "", NO_INTERVAL]
    p = "<0.001" if row.p < 0.001 else f"{row.p:.{3 if row.p < 0.1 else 2}f}"
    return [*means, value, f"{low} to {high}", p, f"{PAIRED} {change.pairs}" if change.test == PAIRED else WELCH]


def _signed_changes(change: Change, metric: str) -> list[str]:
    """The change and the two ends of its interval."""
    value, low, high, _ = change.difference
    if kind(metric) is Kind.CORRELATION:
        return [f"{-fall:+z.3f}" for fall in (value, high, low)]
    return [_percent(fraction) for fraction in (value, low, high)]


def _percent(fraction: float) -> str:
    if abs(fraction) >= 100:
        return f"{100 * fraction:+.0e}%"
    return f"{fraction:+z.{1 if abs(fraction) < 0.2 else 0}%}"


def _lone_rows(side: str, keys: list[RowKey]) -> Iterator[str]:
    for title, group in groupby(keys, key=lambda key: key.title):
        yield f"Only in {side} ({title}): {', '.join(key.label for key in group)}."


def _legend(comparison: Comparison) -> list[str]:
    used = {row.change.test for row in comparison.rows if row.change}
    rule = f"A verdict needs a change of at least {100 * comparison.tolerance:g}%"
    if used - {NO_INTERVAL}:
        rule += ", and p < 0.05 after Holm's correction"
    legend = [_MEANING[kind(comparison.metric)].format(metric=comparison.metric), f"{rule}."]
    return legend + [text for test, text in _TESTS.items() if test in used]
