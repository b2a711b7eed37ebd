"""The figure files of a results folder, with an index of what each was drawn from, so that little is drawn twice."""

import hashlib
import json
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

from lagtorch.figures.drawing import Chart
from lagtorch.figures.page import Picture, compact
from lagtorch.figures.plan import Sheet
from lagtorch.figures.style import encode, headline, theme
from lagtorch.results.atomic import write_atomically
from lagtorch.results.store import safe_name

INDEX_VERSION = 1
_PAGE_COPIES = ".report"
log = logging.getLogger(__name__)


@dataclass
class IndexEntry:
    """What the index knows of a sheet that was drawn. `stamp` is a digest of all that it was drawn from."""

    stamp: str
    formats: list[str]
    pictures: list[list[str]] = field(default_factory=list)  # title, caption and file of each, for the report
    files: dict[str, str] = field(default_factory=dict)  # the digest of each file
    failures: list[str] = field(default_factory=list)


class Gallery:
    """The figures in `folder`. They are drawn with the `width` and `titles` that `theme` takes."""

    def __init__(self, folder: Path, width: float | None = None, titles: bool = True) -> None:
        self.folder = folder
        self.width = width
        self.titles = titles
        self._index = folder / ".index.json"
        self.entries = self._read_index()

    def shows(self, sheet: Sheet) -> bool:
        """Say whether `sheet` was drawn from these results by this code, and its files are as they were written."""
        entry = self.entries.get(sheet.key)
        if entry is None or entry.stamp != self._stamp(sheet):
            return False
        return all(self._is_as_written(name, digest) for name, digest in entry.files.items())

    def is_current(self, sheet: Sheet, formats: Collection[str]) -> bool:
        """Say whether drawing it again would add nothing."""
        entry = self.entries.get(sheet.key)
        return entry is not None and not entry.failures and set(formats) <= set(entry.formats) and self.shows(sheet)

    def draw(self, sheet: Sheet, formats: Sequence[str]) -> None:
        """Draw the figures of a sheet. One that fails is logged and noted, and the others are drawn all the same."""
        entry = IndexEntry(self._stamp(sheet), list(formats))
        with theme(self.width, self.titles):
            for painter in sheet.painters:
                try:
                    for chart in painter():
                        self._write(sheet, chart, entry)
                except Exception as error:
                    subject = painter.func.__name__.replace("_", " ")
                    entry.failures.append(f"Could not draw the {subject} ({type(error).__name__}: {error}).")
                    log.warning("%s: %s The scores are not affected.", sheet.heading or "Overview", entry.failures[-1])
                    log.debug("The figure failed here:", exc_info=True)
        self._replace(sheet.key, entry)

    def keep_only(self, keys: Collection[str]) -> None:
        for key in set(self.entries) - set(keys):
            self._replace(key, None)

    def pictures(self, sheet: Sheet) -> list[Picture]:
        listed = self.entries[sheet.key].pictures
        return [Picture(title, caption, (self.folder / name).read_bytes()) for title, caption, name in listed]

    def _write(self, sheet: Sheet, chart: Chart, entry: IndexEntry) -> None:
        stem = Path(sheet.folder, safe_name(chart.name) + sheet.suffix).as_posix()
        if isinstance(chart.content, bytes):
            files = {f"{stem}.gif": chart.content}
        else:
            subject = chart.title[0].lower() + chart.title[1:]
            headline(chart.content, f"{sheet.heading}: {subject}" if sheet.heading else chart.title)
            files = {f"{stem}.{name}": encode(chart.content, name) for name in entry.formats}
            files[f"{_PAGE_COPIES}/{stem}.webp"] = compact(files[f"{stem}.png"])
        for name, data in files.items():
            write_atomically(self.folder / name, data)
            entry.files[name] = _digest(data)
        entry.pictures.append([chart.title, chart.caption, list(files)[-1]])

    def _replace(self, key: str, entry: IndexEntry | None) -> None:
        """Update the index. Files that were not drawn again show old results, so they go, unless they were edited."""
        old = self.entries.pop(key, None)
        if entry:
            self.entries[key] = entry
        for name, digest in old.files.items() if old else ():
            if not any(name in kept.files for kept in self.entries.values()) and self._is_as_written(name, digest):
                with suppress(OSError):
                    (self.folder / name).unlink()
        sheets = {key: asdict(entry) for key, entry in self.entries.items()}
        write_atomically(self._index, json.dumps({"version": INDEX_VERSION, "sheets": sheets}, indent=1).encode())

    def _is_as_written(self, name: str, digest: str) -> bool:
        path = self.folder / name
        try:
            return path.resolve().is_relative_to(self.folder.resolve()) and _digest(path.read_bytes()) == digest
        except (OSError, ValueError):
            return False

    def _read_index(self) -> dict[str, IndexEntry]:
        """Read the index. If it is missing, damaged or of another version, everything is just drawn again."""
        try:
            content = json.loads(self._index.read_bytes())
            entries = {key: IndexEntry(**entry) for key, entry in content["sheets"].items()}
            listed = all(name in entry.files for entry in entries.values() for _, _, name in entry.pictures)
            return entries if content["version"] == INDEX_VERSION and listed else {}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def _stamp(self, sheet: Sheet) -> str:
        rows = [row for table in sheet.tables for row in table.rows]
        standings = [row for table in sheet.tables for row in table.standings]
        looks = [(row.look, row.variant, repr(row.summary)) for row in standings]
        results = [(r.variant, r.seed, r.status, r.truth, r.created, r.scores) for row in rows for r in row.records]
        return _digest(json.dumps([_drawing_code(), self.width, self.titles, looks, results]).encode())


@cache
def _drawing_code() -> str:
    return _digest(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
