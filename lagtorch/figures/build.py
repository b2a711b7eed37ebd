"""Make report.html and figures/ in a results folder from what is stored there, or one figure from tables alone."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from filelock import FileLock

from lagtorch.errors import LagtorchError
from lagtorch.figures.formats import check_formats, check_width
from lagtorch.figures.gallery import Gallery
from lagtorch.figures.plan import ANIMATION, CLOSE_UP, Sheet, plan_sheets
from lagtorch.figures.report import Section, render_report
from lagtorch.figures.rows import drawn_tables
from lagtorch.figures.scores.costs import side_by_side
from lagtorch.figures.style import encode, headline, theme
from lagtorch.results.atomic import write_atomically
from lagtorch.results.rows import ProblemKey, Row
from lagtorch.results.store import Store

_MOST_PANELS = 4


def build_report(
    store: Store,
    *,
    formats: str | Iterable[str] = ("png",),
    width: float | None = None,
    titles: bool = True,
    animation: bool = False,
    force: bool = False,
    every_case: bool = False,
    published: bool = True,
) -> Path:
    """Draw the figures whose results have changed, and write the report. A figure that fails is logged, not raised.

    Args:
        store: The results.
        formats: Any of "png", "pdf" and "svg". PNG is always written.
        width: The width of every figure in inches. By default each has its own.
        titles: Whether figures get a headline.
        animation: Whether to animate the flow and its estimates.
        force: Draw even the figures that are up to date.
        every_case: Draw close-ups for every setting and tracer count. By default they are drawn for each
            experiment's own, for its newest results, and wherever they were drawn before.
        published: Whether a challenge's results are set beside the published rows.

    Returns:
        The path of the report.
    """
    formats = check_formats(formats)
    check_width(width)
    folder = store.results_dir / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    path = store.results_dir / "report.html"
    # A lock of its own: jobs that finish meanwhile can still write their leaderboards.
    with FileLock(folder / ".lock"):
        records = store.records()
        gallery = Gallery(folder, width, titles)
        sheets = plan_sheets(store, records, published)
        for sheet in sheets:
            due = sheet.essential or every_case or sheet.key in gallery.entries
            if due and (animation or sheet.kind != ANIMATION) and (force or not gallery.is_current(sheet, formats)):
                gallery.draw(sheet, formats)
        shown = list(filter(gallery.shows, sheets))
        gallery.keep_only([sheet.key for sheet in shown])
        left_out = {s.tables[0].problem for s in sheets if s.kind == CLOSE_UP and s.key not in gallery.entries}
        write_atomically(path, render_report(records, _sections(shown, gallery), left_out, published))
    return path


def draw_costs(
    rows: Sequence[Row], problems: Sequence[ProblemKey], path: Path, *, width: float | None = None, titles: bool = True
) -> None:
    """Draw skill against `model_runs`, with a panel for each of `problems`.

    Args:
        rows: The rows of those problems, and perhaps of others.
        problems: The tables to draw, from left to right.
        path: The file to write, whose name ends in .png, .pdf or .svg.
        width: The figure's width in inches.
        titles: Whether it gets a headline.

    Raises:
        LagtorchError: If there are too many tables, or one has no finished row with a count.
    """
    file_format = path.suffix.lower().removeprefix(".")
    check_formats(file_format)
    check_width(width)
    if len(problems) > _MOST_PANELS:
        named = "; ".join(problem.title for problem in problems)
        raise LagtorchError(f"A figure has room for {_MOST_PANELS} tables. Choose with --table from: {named}.")
    tables = drawn_tables([row for row in rows if row.key.problem in problems])
    for problem, table in tables.items():
        if not any(row.has("rmse") and row.summary.model_runs for row in table):
            raise LagtorchError(f"No finished row of {problem.title} has model_runs, so there is no cost to draw.")
    with theme(width, titles):
        figure = side_by_side([tables[problem] for problem in problems])
        headline(figure, "Skill against cost" if len(problems) > 1 else f"{problems[0].title}: skill against cost")
        write_atomically(path, encode(figure, file_format))


def _sections(sheets: list[Sheet], gallery: Gallery) -> dict[str, list[Section]]:
    sections = defaultdict(list)
    for sheet in sheets:
        section = Section(sheet.heading, gallery.pictures(sheet), gallery.entries[sheet.key].failures)
        if section.pictures or section.failures:
            sections[sheet.tables[0].problem.experiment if sheet.folder else ""].append(section)
    return sections
