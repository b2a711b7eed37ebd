"""Make results/report.html and results/figures/ from what is stored."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from filelock import FileLock

from lagtorch.figures.cases import group_cases
from lagtorch.figures.formats import check_formats
from lagtorch.figures.gallery import Gallery
from lagtorch.figures.plan import ANIMATION, CLOSE_UP, Sheet, experiment_sheets, overview_sheets
from lagtorch.figures.report import Section, render_report
from lagtorch.results.atomic import write_atomically
from lagtorch.results.store import Record, Store


def build_report(
    store: Store,
    *,
    formats: str | Iterable[str] = ("png",),
    animation: bool = False,
    force: bool = False,
    every_case: bool = False,
) -> Path:
    """Draw the figures whose results have changed (all of them with `force`), write the page and return its path.

    Close-ups are drawn for each experiment's own tracer count, for its newest results, and wherever they were drawn
    before; `every_case` draws them for all settings and tracer counts. A figure that fails is logged, not raised.
    """
    formats = check_formats(formats)
    folder, path = store.results_dir / "figures", store.results_dir / "report.html"
    folder.mkdir(parents=True, exist_ok=True)
    # A lock of its own: jobs that finish meanwhile can still write their leaderboards.
    with FileLock(folder / ".lock"):
        records, gallery = store.records(), Gallery(folder)
        sheets = _sheets(store, records)
        for sheet in sheets:
            due = sheet.essential or every_case or sheet.key in gallery.entries
            if due and (animation or sheet.kind != ANIMATION) and (force or not gallery.is_current(sheet, formats)):
                gallery.draw(sheet, formats)
        gallery.keep_only([sheet.key for sheet in sheets if gallery.shows(sheet)])
        left_out = {s.cases[0].key for s in sheets if s.kind == CLOSE_UP and s.key not in gallery.entries}
        write_atomically(path, render_report(records, _sections(sheets, gallery), left_out))
    return path


def _sheets(store: Store, records: list[Record]) -> list[Sheet]:
    by_experiment = defaultdict(list)
    for record in records:
        by_experiment[record.experiment].append(record)
    experiments = [group_cases(store, own) for own in by_experiment.values()]
    return overview_sheets(experiments) + [sheet for cases in experiments for sheet in experiment_sheets(cases)]


def _sections(sheets: list[Sheet], gallery: Gallery) -> dict[str, list[Section]]:
    sections = defaultdict(list)
    for sheet in filter(gallery.shows, sheets):
        section = Section(sheet.heading, gallery.pictures(sheet), gallery.entries[sheet.key].failures)
        if section.pictures or section.failures:
            sections[sheet.cases[0].experiment if sheet.folder else ""].append(section)
    return sections
