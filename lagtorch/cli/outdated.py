"""Takes off the tables every stored result whose code or settings have changed since it was made."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from lagtorch.cli.composer import Composer
from lagtorch.cli.jobs import Job, plural, targets
from lagtorch.cli.labels import Labels, file_digests
from lagtorch.errors import LagtorchError
from lagtorch.results.fingerprint import Sources
from lagtorch.results.store import Record, Store

log = logging.getLogger(__name__)


def retire_outdated(store: Store, jobs: Sequence[Job], composer: Composer, labels: Labels) -> list[Record]:
    """Returns one record of each row that was retired. A change that is undone brings its rows back."""
    wanted = {row.row: row.variant for job in jobs for row in job.rows.values()}
    sources = cache(Sources)
    fingerprint = cache(lambda folders, names: sources(folders).fingerprint(names))

    def has_same_code(record: Record) -> bool | None:
        # The filter or flow of another command's --config-dir is looked for where it was then.
        names, folders = tuple(targets(record.settings)), composer.folders
        if not all(composer.file(group, name) for group, name in _files(record)):
            folders = (*record.provenance.get("folders", ()), *folders, record.provenance.get("cwd", "."))
        return fingerprint(folders, names) == record.code if all(map(sources(folders).exists, names)) else None

    def is_current(record: Record) -> bool | None:
        if record.row in wanted:
            return record.variant == wanted[record.row]
        try:
            verdicts = [has_same_code(record), _has_same_files(record), _has_same_labels(record, composer, labels)]
        except (LagtorchError, OSError, KeyError):  # a mistake in a file that this command does not use
            return None
        return False if False in verdicts else None if None in verdicts else True

    with store.lock():
        retired = store.review(is_current)
    if retired:
        names = ", ".join(sorted({record.filter for record in retired}))
        log.info("The code or settings of %s have changed: %s left the tables.", names, plural(len(retired), "old row"))
    return retired


def _files(record: Record) -> list[tuple[str, str]]:
    return [("filters", record.filter), ("flow", str(record.settings["flow_name"]))]


def _has_same_files(record: Record) -> bool | None:
    then, now = record.settings["files"], file_digests(record.settings, Path(record.provenance.get("cwd", ".")))
    return all(now[key] == then[key] for key in then) if then.keys() <= now.keys() else None


def _has_same_labels(record: Record, composer: Composer, labels: Labels) -> bool | None:
    """After an edit of a YAML file, the stored settings no longer go by their stored labels."""
    is_at_hand = composer.file("filters", record.filter) is not None
    if is_at_hand and labels.options(record.filter, record.tracers, record.settings) != record.options:
        return False
    try:
        is_same = labels.setting(record.experiment, record.settings) == record.setting
    except LagtorchError:  # its experiment or flow is not at hand
        return None
    return None if is_same and not is_at_hand else is_same
