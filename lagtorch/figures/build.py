"""Make report.html and figures/ in a results folder, from what is stored there."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from filelock import FileLock

from lagtorch.figures.formats import check_formats, check_width
from lagtorch.figures.gallery import Gallery
from lagtorch.figures.plan import ANIMATION, CLOSE_UP, Sheet, plan_sheets
from lagtorch.figures.report import Section, render_report
from lagtorch.results.atomic import write_atomically
from lagtorch.results.store import Store


def build_report(
    store: Store,
    *,
    formats: str | Iterable[str] = ("png",),
    width: float | None = None,
    titles: bool = True,
    animation: bool = False,
    force: bool = False,
    every_case: bool = False,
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
        sheets = plan_sheets(store, records)
        for sheet in sheets:
            due = sheet.essential or every_case or sheet.key in gallery.entries
            if due and (animation or sheet.kind != ANIMATION) and (force or not gallery.is_current(sheet, formats)):
                gallery.draw(sheet, formats)
        shown = list(filter(gallery.shows, sheets))
        gallery.keep_only([sheet.key for sheet in shown])
        left_out = {s.tables[0].problem for s in sheets if s.kind == CLOSE_UP and s.key not in gallery.entries}
        write_atomically(path, render_report(records, _sections(shown, gallery), left_out))
    return path


def _sections(sheets: list[Sheet], gallery: Gallery) -> dict[str, list[Section]]:
    sections = defaultdict(list)
    for sheet in sheets:
        section = Section(sheet.heading, gallery.pictures(sheet), gallery.entries[sheet.key].failures)
        if section.pictures or section.failures:
            sections[sheet.tables[0].problem.experiment if sheet.folder else ""].append(section)
    return sections
