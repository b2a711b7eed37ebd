"""One score over a sweep: filters down, and the values of a setting or an option across."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

from lagtorch.errors import LagtorchError
from lagtorch.results.choose import choose_tables
from lagtorch.results.digits import with_interval
from lagtorch.results.display.layout import TableLayout, TextTable
from lagtorch.results.display.ranked import (
    DAGGER,
    INTERVAL_LEGEND,
    best_lines,
    describe_seeds,
    fairness_legend,
    outdated_legend,
)
from lagtorch.results.labels import labelled_names, number_or_text, stored_number, take_out
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import DEFAULT, ProblemKey, Row, counted, records_by_row, with_source
from lagtorch.results.store import Record

# For each filter's label, its row at each value of the swept key.
Sweep = dict[str, dict[str, Row]]


def render_across(
    rows: Sequence[Row],
    name: str,
    layout: TableLayout,
    scores: Sequence[str],
    records: Iterable[Record] = (),
    titles: Sequence[str] = (),
) -> str:
    """Write a table for each of `scores` and each group of rows that differ only in their filter and in `name`.

    Args:
        rows: The rows of any number of problems.
        name: `tracers`, a setting such as `fix_interval`, or a filter's option such as `members`.
        layout: A terminal, Markdown or LaTeX.
        scores: The scores to show.
        records: The stored results behind the rows, if they are at hand. They tell what "default" stands for.
        titles: Words from the titles of the tables to write. By default all are written.

    Raises:
        LagtorchError: If no row has a value for `name`.
    """
    name = re.sub(r"^filters\.[^.]+\.", "filter." if name.endswith(".dt") else "", name)
    names = labelled_names(row.key for row in rows)
    if name not in names:
        raise LagtorchError(f"No row was run with another value of {name!r}. Choose from: {', '.join(names)}.")
    sweeps = group_sweeps(rows, name, records)
    chosen = choose_tables(sweeps, titles)
    tables = [sweep_table(problem, sweeps[problem], name, score) for problem in chosen for score in scores]
    if layout.has_bold:
        tables[0].legend.append("The best value in each column is bold.")
    return layout.page(tables)


def group_sweeps(rows: Sequence[Row], name: str, records: Iterable[Record] = ()) -> dict[ProblemKey, Sweep]:
    """Group rows by all that they share apart from `name`, and keep the groups in which it varies, if any does."""
    stored = records_by_row(records)
    sweeps: dict[ProblemKey, Sweep] = defaultdict(lambda: defaultdict(dict))
    for row in (row for table in ranked_tables(rows).values() for row in table):
        rest, value = take_out(row.key, name)
        if value == DEFAULT and row.key in stored and (number := stored_number(stored[row.key][0], name)) is not None:
            value = str(number)
        sweeps[rest.problem][with_source(rest.label, row.source)][value] = row
    return {problem: sweep for problem, sweep in sweeps.items() if len(_values(sweep)) > 1} or sweeps


def sweep_table(problem: ProblemKey, sweep: Sweep, name: str, score: str) -> TextTable:
    """Format one sweep, with the filters in order of their mean rank."""
    labels = sorted(sweep, key=lambda label: fmean(row.rank or math.inf for row in sweep[label].values()))
    marked = {label for label in labels if any(row.looks_ahead for row in sweep[label].values())}
    columns = {"filter": [f"{label} {DAGGER}" if label in marked else label for label in labels]}
    bold = set()
    for value in _values(sweep):
        cells = [sweep[label].get(value) for label in labels]
        columns[value] = [_cell(row, score) for row in cells]
        bold |= {(value, line) for line in best_lines(cells, score)}
    rows = [row for label in labels for row in sweep[label].values()]
    fewest = min(row.seeds for row in rows)
    most = max(row.seeds for row in rows)
    seeds = ("" if fewest == most else f"{fewest} to ") + counted(most, "seed")
    legend = ["Cells are means over seeds.", INTERVAL_LEGEND, *fairness_legend(rows), *outdated_legend(rows, [score])]
    if DEFAULT in columns:
        legend.append(f"Rows under {DEFAULT} were not given a value of {name}, or have no such option.")
    return TextTable(f"{problem.title}, {seeds}: {score} across {name}", columns, bold, legend)


def _values(sweep: Mapping[str, Mapping[str, Row]]) -> list[str]:
    """List the swept values: the numbers in rising order, and then any texts."""
    values = {text: number_or_text(text) for rows in sweep.values() for text in rows}
    return sorted(values, key=lambda text: (isinstance(values[text], str), values[text]))


def _cell(row: Row | None, score: str) -> str:
    if row and row.unfinished:  # the mean of its other seeds would flatter it
        return describe_seeds(row)
    return with_interval(row.means[score]) if row and score in row.means else ""
