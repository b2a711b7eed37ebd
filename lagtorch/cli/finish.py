"""The end of a command: the tables, the figures, and where they are."""

import logging
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from lagtorch.cli.display import Display
from lagtorch.cli.imports import importing
from lagtorch.cli.jobs import Job
from lagtorch.cli.settings import Settings
from lagtorch.results.atomic import remove_abandoned
from lagtorch.results.store import Store

log = logging.getLogger(__name__)


def show_tables(store: Store, jobs: Sequence[Job], display: Display) -> None:
    """Print the rows that `jobs` belong among, whichever command computed them, and write the CSV files."""
    with importing():
        from lagtorch.results.display import render

    groups = {job.group for job in jobs}
    if records := [record for record in store.records() if record.row[:3] in groups]:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        display.line(f"\n{render(records, width=width).rstrip()}\n")
    written = write_tables(store)
    for experiment in dict.fromkeys(experiment for experiment, _, _ in (job.group for job in jobs)):
        if experiment in written:
            summary, seeds = written[experiment]
            display.line(f"Leaderboard: {summary}\nEach seed:   {seeds}")
    remove_abandoned(store.results_dir)


def write_tables(store: Store) -> dict[str, tuple[Path, Path]]:
    with importing():
        from lagtorch.results.leaderboards import write_leaderboards

    return write_leaderboards(store)


def draw(store: Store, settings: Settings, display: Display) -> None:
    with display.waiting("figures"):
        with importing():
            from lagtorch.figures.build import build_report

        report = build_report(store, formats=tuple(settings.figure_formats), animation=settings.animation)
    display.line(f"Report:      {report}")
