"""Takes off the tables every stored result whose code, settings or files have changed since it was made."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from lagtorch.config.composer import Composer
from lagtorch.config.targets import OBJECT
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import plural
from lagtorch.experiments.stored.files import MISSING, changed_files, digest_of, named_files
from lagtorch.experiments.stored.labels import options_label, setting_label
from lagtorch.experiments.stored.migrate import migrated
from lagtorch.experiments.stored.plan import Job, by_store, targets
from lagtorch.results.fingerprint import Sources
from lagtorch.results.store import Record

log = logging.getLogger(__name__)

# True or False, or None where it cannot be told because something is not at hand.
Verdict = bool | None


def retire_outdated(jobs: Sequence[Job], composer: Composer) -> bool:
    """Review the whole of each store that the jobs write to. A change that has been undone brings its results back.

    Returns:
        Whether any result of an earlier lagtorch was migrated, so that the jobs may have less to compute.

    Raises:
        LagtorchError: A store cannot be written. Then none has been changed.
    """
    groups = by_store(jobs)
    for sharing in groups:
        sharing[0].store.require_writable()
    has_migrated = False
    for sharing in groups:
        store = sharing[0].store
        with store.lock():
            has_migrated |= _migrate(sharing)
            retired = store.review(_Review(sharing, composer).is_current)
        if retired:
            from lagtorch.results.leaderboards import write_leaderboards  # it is slow to import

            filters = ", ".join(sorted({record.filter for record in retired}))
            rows = plural(len({record.row for record in retired}), "old row")
            log.info("The code, settings or files of %s have changed: %s left the tables.", filters, rows)
            write_leaderboards(store)  # now, in case this command is killed
    return has_migrated


def _migrate(jobs: Sequence[Job]) -> bool:
    store = jobs[0].store
    wanted = {row.variant for job in jobs for row in job.rows.values()}
    fingerprint = Sources().fingerprint
    moved = []
    for record in (record for record in store.records() if record.variant not in wanted):
        with suppress(LagtorchError, KeyError):  # settings that cannot be understood are left to the review
            moved.append(store.move(record, migrated(record, fingerprint)))
    return any(moved)


def edited_meanwhile(jobs: Sequence[Job]) -> list[str]:
    """Name the filters whose code on disk is no longer the code that the jobs were planned with."""
    now = Sources(jobs[0].command.folders)
    rows = {(row.filter, row.code, *targets(row.settings)) for job in jobs for row in job.rows.values()}
    return sorted({name for name, code, *names in rows if now.fingerprint(names) != code})


class _Review:
    """Judges stored results. The seeds of a row that have the same code and settings are judged together."""

    def __init__(self, jobs: Sequence[Job], composer: Composer) -> None:
        self._composer = composer
        self._wanted = {row.row: row.variant for job in jobs for row in job.rows.values()}
        self._sources = cache(Sources)
        self._by_variant: dict[str, Verdict] = {}

    def is_current(self, record: Record) -> Verdict:
        if record.row in self._wanted:
            return record.variant == self._wanted[record.row] and not changed_files(record.reads)
        if record.variant not in self._by_variant:
            checks = (self._has_same_code, _has_same_files, self._has_same_labels)
            self._by_variant[record.variant] = _all_hold(*(_try(check, record) for check in checks))
        return _all_hold(self._by_variant[record.variant], _has_same_reads(record))

    def _has_same_code(self, record: Record) -> Verdict:
        names = targets(record.settings)
        folders = self._composer.folders
        if not self._has_files(record):  # look where the code of that other command was
            folders = (*record.provenance.get("folders", ()), *folders, record.provenance.get("cwd", "."))
        sources = self._sources(folders)
        return sources.fingerprint(names) == record.code if all(map(sources.exists, names)) else None

    def _has_files(self, record: Record) -> bool:
        has_filter = self._composer.file("filters", record.filter) is not None
        return has_filter and self._composer.file("flow", str(record.settings["flow_name"])) is not None

    def _has_same_labels(self, record: Record) -> Verdict:
        """After an edit of a YAML file, the stored settings no longer go by their stored labels."""
        composer = self._composer
        settings = record.settings
        has_filter = composer.file("filters", record.filter) is not None and OBJECT not in settings["filter"]
        arguments = (composer, record.experiment, record.tracers)
        if has_filter and options_label(*arguments, record.filter, settings) != record.options:
            return False
        if composer.file("experiment", record.experiment) is None and record.experiment != settings["flow_name"]:
            return None
        return _all_hold(setting_label(*arguments, settings) == record.setting, has_filter or None)


def _has_same_files(record: Record) -> Verdict:
    then = record.settings["files"]
    now = named_files(record.settings, Path(record.provenance.get("cwd", ".")))
    return all(now[key] == then[key] for key in then) if then.keys() <= now.keys() else None


def _has_same_reads(record: Record) -> Verdict:
    changed = changed_files(record.reads)
    if changed and all(digest_of(path) == MISSING for path in changed):  # the store may be from another machine
        return None
    return not changed


def _try(check: Callable[[Record], Verdict], record: Record) -> Verdict:
    try:
        return check(record)
    except (LagtorchError, OSError, KeyError):  # a mistake in a file that this command does not use
        return None


def _all_hold(*verdicts: Verdict) -> Verdict:
    return False if False in verdicts else all(verdicts) or None
