"""The tables and the rows that a user names on the command line."""

import re
from collections.abc import Collection, Iterable, Sequence

from lagtorch.errors import LagtorchError
from lagtorch.results.matching import fold, settings_in
from lagtorch.results.rows import DEFAULT, PUBLISHED, SUBMITTED, ProblemKey, Row

# A comma belongs to a filter's options if it stands in a list, or before another option.
_BETWEEN_FILTERS = re.compile(r",(?![^\[]*\])(?!\s*[\w.]+=)")
_BEFORE_OPTIONS = re.compile(r"\s+(?=[\w.]+=|~\w)")
_MARKS = re.compile(rf"†|(?<!\S)\[(?:{PUBLISHED}|{SUBMITTED}|, )+\]")
# A title may be pasted as it was printed.
_NOT_IN_A_KEY = re.compile(r"\b\d+ seeds?\b|\bbudget [\d.]+|(?<![^\s,])tracers?\b=?")


def choose_tables(problems: Collection[ProblemKey], wishes: Sequence[str]) -> list[ProblemKey]:
    """Find the tables that `wishes` name by words of their titles, as in "regime2,6". No wish chooses them all.

    Of the tables that have all the words, those with the fewest further settings are meant.

    Raises:
        LagtorchError: If a wish fits no table.
    """
    chosen = []
    for wish in wishes:
        fitting = [problem for problem in problems if _words(wish) <= _words(problem.title)]
        if not fitting:
            titles = "; ".join(problem.title for problem in problems)
            raise LagtorchError(f"No table is called {wish!r}. Choose from: {titles}.")
        lengths = {problem: len(_words(problem._replace(tracers=0).title)) for problem in fitting}
        chosen += [problem for problem in fitting if lengths[problem] == min(lengths.values())]
    return list(dict.fromkeys(chosen if wishes else problems))


def _words(title: str) -> set[str]:
    return set(_NOT_IN_A_KEY.sub("", fold(title)).replace(",", " ").split())


def two_filters(text: str) -> tuple[str, str]:
    """Split "denkf members=80,mine" into the names of two rows.

    Raises:
        LagtorchError: If there are not two.
    """
    names = [name.strip() for name in _BETWEEN_FILTERS.split(text)]
    if len(names) != 2 or not all(names):
        raise LagtorchError(f"Name two filters, as in denkf,mine or 'denkf members=80,mine', and not {text!r}.")
    return names[0], names[1]


def choose_row(rows: Iterable[Row], name: str) -> Row | None:
    """Find the row of one table that `name` means, or None.

    Options may be left out as long as one row fits. A user's own row goes before a published one, unless the name
    ends in "[published]".

    Raises:
        LagtorchError: If several rows fit equally well.
    """
    filter, *options = _BEFORE_OPTIONS.split(_MARKS.sub("", name).strip(), maxsplit=1)
    wanted = settings_in(options[0] if options else DEFAULT)
    only_published = f"[{PUBLISHED}" in name

    def distance(row: Row) -> tuple[bool, bool, bool]:
        return row.key.filter != filter, settings_in(row.key.options) != wanted, row.key.published

    fitting = [
        row
        for row in rows
        if fold(row.key.filter) == fold(filter)
        and wanted <= settings_in(row.key.options)
        and (row.key.published or not only_published)
    ]
    nearest = [row for row in fitting if distance(row) == min(map(distance, fitting))]
    if len(nearest) > 1:
        labels = "; ".join(row.key.label for row in nearest)
        raise LagtorchError(f"{name!r} fits several rows of {nearest[0].key.problem.title}. Choose from: {labels}.")
    return nearest[0] if nearest else None
