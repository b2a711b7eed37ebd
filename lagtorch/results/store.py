"""One file per result, so that a crash loses nothing that had finished.

    store/<experiment>/<filter>-L<tracers>-<digest>/seed0.json           the record
                                                   /seed0.<digest>.npz   its arrays
                                                   /seed0.outdated      present while the result is retired
    store/truths/<fingerprint>.npz

The folder's digest covers the code and the resolved settings, so results of different code never share a folder.
"""

import hashlib
import io
import json
import logging
import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock

from lagtorch.results.atomic import require_writable, write_atomically
from lagtorch.results.releases import class_of, presumed_score_versions
from lagtorch.versions import raised_score_versions

FORMAT_VERSION = 3  # of a record; version 2 lacks `score_versions`, and version 1 also `looks_ahead` and `reads`
_TRUTH_VERSION = 1
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, RuntimeError)
_UNREADABLE_ARRAYS = (*_UNREADABLE, zipfile.BadZipFile, zlib.error)

Arrays = dict[str, np.ndarray]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    """One filter's result on one seed. Its JSON file has these keys, and a `checksum` of them all.

    The defaults are those of a result that never came about. In the file, a number that is not finite is text.

    Attributes:
        experiment: With `setting`, `tracers`, `filter` and `options`, the labels of its row.
        status: "ok", "diverged" or "failed". A failure's message is its `error`.
        truth: The fingerprint of the truth.
        code: The fingerprint of the code.
        knows: What the filter was told of the flow.
        causal: False for a smoother, which gets no rank.
        scores: The scores that apply, by name.
        seconds: The filter's time for this seed.
        created: When the `command` started, in UTC.
        settings: Every value that decides the scores, with a digest of each file that one names.
        provenance: The versions of Python and the libraries, the processor, device, back end and threads, and the
            working folders.
        looks_ahead: Whether the filter used later tracks, or None where that was never found out.
        reads: A digest of each further file that a user's code read, by its path.
        score_versions: The version of each score, where that is above 1.
        model_runs: The filter's cost, or None where the equations were never stepped, or the steps not counted.
        budget: The most `model_runs` that the experiment allows a ranked row.
        trained_on: What the filter's weights were trained on, if it says.
        submitted: Whether the estimates came from files.
        format_version: That of the file that it was read from. Every earlier version is read.
        arrays: The name of the file of plain NumPy arrays, which holds the start of that file's SHA-256.
    """

    experiment: str
    setting: str
    tracers: int
    filter: str
    options: str
    seed: int
    status: str = "failed"
    truth: str = ""
    code: str = ""
    knows: str = ""
    causal: bool = True
    scores: dict[str, float] = field(default_factory=dict)
    seconds: float = math.nan
    created: str = ""
    command: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    looks_ahead: bool | None = None
    reads: dict[str, str] = field(default_factory=dict)
    score_versions: dict[str, int] = field(default_factory=raised_score_versions)
    model_runs: float | None = None
    budget: float | None = None
    trained_on: str = ""
    submitted: bool = False
    format_version: int = field(default=FORMAT_VERSION, compare=False)
    arrays: str | None = field(default=None, compare=False)

    @property
    def row(self) -> tuple[str, str, int, str, str]:
        """The row of the leaderboard that this result belongs to."""
        return self.experiment, self.setting, self.tracers, self.filter, self.options

    @cached_property
    def variant(self) -> str:
        """A digest of all that decides the scores, but for the seed."""
        return _digest_values([self.row, self.code, self.settings])


class Store:
    """The results below `results_dir`. Any number of processes may read and write at once."""

    def __init__(self, results_dir: str | os.PathLike[str]) -> None:
        self.results_dir = Path(results_dir)
        self.folder = self.results_dir / "store"
        self._truths = self.folder / "truths"
        self._named: set[Path] = set()

    def lock(self) -> BaseFileLock:
        """Give the lock to hold while writing a result or a table. It may be nested, and it ends with its process."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return FileLock(self.folder.resolve() / ".lock", is_singleton=True)

    def records(self) -> list[Record]:
        """Read the current results. Those of one row all have the same code and settings."""
        return _newest_variants(record for record in self._all() if not self._is_retired(record))

    def retired(self, before: str | None = None) -> list[Record]:
        """Read the results that have left the tables: for each row, those of its latest code and settings.

        Args:
            before: An ISO date or time in UTC, such as "2026-05-01". Results made since then are passed over.
        """
        retired = filter(self._is_retired, self._all())
        return _newest_variants(record for record in retired if before is None or record.created < before)

    def read(self, wanted: Record) -> Record | None:
        """Read the stored result with the row, code, settings and seed of `wanted`, even one that failed."""
        return self._read(self.path(wanted))

    def find(self, wanted: Record) -> Record | None:
        """Read the result that `read` gives if it can be reused: it finished, and its arrays are undamaged."""
        record = self.read(wanted)
        if record is None or record.status == "failed" or (record.arrays and not self.arrays(record)):
            return None
        return record

    def put(self, record: Record, arrays: Mapping[str, np.ndarray] | None = None) -> None:
        """Store a result. A failure never replaces a current result that finished."""
        with self.lock():  # a second sweep may be writing the same result
            if record.status != "failed" or not self.find(record) or self._is_retired(record):
                self._replace(record, arrays)
                self._marker(record).unlink(missing_ok=True)

    def arrays(self, record: Record) -> Arrays:
        """Read the series of a result and, where it was kept, its detail. The dict is empty if there are none."""
        stored = self.read(record)
        if stored is None or stored.arrays is None:
            return {}
        arrays = self._read_arrays(self.path(record).with_name(stored.arrays))
        if stored.format_version < 3 and _filter_class(stored.settings) == "Smoother":  # it was scored backwards
            arrays |= {name: series[::-1].copy() for name, series in arrays.items() if name.endswith("_by_time")}
        return arrays

    def move(self, old: Record, new: Record) -> bool:
        """Store a result under other code or settings, and tell whether it was moved. It replaces no other result."""
        if new.variant == old.variant or self.path(new).exists() or not self.find(old):
            return False
        self.put(new, self.arrays(old))
        path = self.path(old)
        with suppress(OSError):  # what stays behind is retired
            path.unlink()
            if old.arrays:
                path.with_name(old.arrays).unlink()
            path.parent.rmdir()
        return True

    def put_truth(self, truth: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store the series of a truth under its fingerprint."""
        write_atomically(self._truth_path(truth), pack_arrays({**arrays, "format_version": np.array(_TRUTH_VERSION)}))

    def has_truth(self, record: Record) -> bool:
        """Tell whether the series of a result's truth were kept."""
        return self._truth_path(record.truth).exists()

    def truth_arrays(self, record: Record) -> Arrays | None:
        """Read the series of the truth that `record` was scored against, if they were kept."""
        arrays = self._read_arrays(self._truth_path(record.truth)) if self.has_truth(record) else {}
        return arrays if arrays.pop("format_version", None) == _TRUTH_VERSION else None

    def review(self, is_current: Callable[[Record], bool | None]) -> list[Record]:
        """Retire results, which takes them off the tables, or put them back. Nothing is deleted.

        Args:
            is_current: Judges one result. None leaves it as it is.

        Returns:
            The results that were retired just now.
        """
        retired = []
        for record in self._all():
            verdict = is_current(record)
            if verdict:
                self._marker(record).unlink(missing_ok=True)
                self.path(record).with_name("outdated").unlink(missing_ok=True)
            elif verdict is not None and not self._is_retired(record):
                self._marker(record).touch()
                retired.append(record)
        return retired

    def require_writable(self) -> None:
        """Find out whether results can be written before the first filter has run. A full disk raises OSError."""
        for name in ("store", "leaderboards", "logs"):
            require_writable(self.results_dir / name, "results_dir")

    def path(self, record: Record) -> Path:
        """Give the file of a result."""
        variant = f"{safe_name(record.filter)}-L{record.tracers}-{record.variant}"
        return self.folder / safe_name(record.experiment) / variant / f"seed{record.seed}.json"

    def _replace(self, record: Record, arrays: Mapping[str, np.ndarray] | None) -> None:
        path = self.path(record)
        arrays_name = None
        previous = self._read(path)
        if arrays:
            # The arrays go first and under a new name, so that a record never points to a file that is not its own.
            data = pack_arrays(arrays)
            arrays_name = f"{path.stem}.{_digest(data)}.npz"
            write_atomically(path.with_name(arrays_name), data)
        write_atomically(path, _encode(replace(record, arrays=arrays_name)), or_beside=False)
        if previous and previous.arrays and previous.arrays != arrays_name:
            with suppress(OSError):
                path.with_name(previous.arrays).unlink()

    def _truth_path(self, truth: str) -> Path:
        return self._truths / f"{safe_name(truth)}.npz"

    def _marker(self, record: Record) -> Path:
        return self.path(record).with_suffix(".outdated")

    def _is_retired(self, record: Record) -> bool:
        marker = self._marker(record)
        return marker.exists() or marker.with_name("outdated").exists()  # release 0.1 marked the whole folder

    def _all(self) -> list[Record]:
        return list(filter(None, map(self._read, sorted(self.folder.glob("*/*/seed*.json")))))

    def _read(self, path: Path) -> Record | None:
        try:
            record = _decode(path.read_bytes())
            if self.path(record) != path:
                raise ValueError("it is a copy of another result")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except _UNREADABLE as error:
            self._name_damaged(path, error)
            return None
        return record

    def _read_arrays(self, path: Path) -> Arrays:
        try:
            data = path.read_bytes()
            if path.parent != self._truths and _digest(data) != path.stem.rpartition(".")[2]:
                raise ValueError("its content does not match the checksum in its name")
            with zipfile.ZipFile(io.BytesIO(data)) as archive:  # reading a whole member checks its CRC
                members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
            return {name: np.load(io.BytesIO(data), allow_pickle=False) for name, data in members.items()}
        except _UNREADABLE_ARRAYS as error:
            self._name_damaged(path, error)
            return {}

    def _name_damaged(self, path: Path, error: Exception) -> None:
        if path not in self._named:
            self._named.add(path)
            log.warning("%s is damaged (%s). It is left out until a run computes it again.", path, error)


def _newest_variants(records: Iterable[Record]) -> list[Record]:
    """Keep for each row the results of one variant, the latest, in order of row and seed."""
    by_age = sorted(records, key=lambda record: record.created)
    newest = {record.row: record.variant for record in by_age}
    kept = [record for record in by_age if record.variant == newest[record.row]]
    return sorted(kept, key=lambda record: (record.row, record.seed))


def safe_name(name: str) -> str:
    """Make a name fit to be part of a file name on any system."""
    return re.sub(r"[^\w.-]+", "_", name).lstrip(".")[:60] or "_"


def _digest_values(values: object) -> str:
    return _digest(json.dumps(values, sort_keys=True).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _encode(record: Record) -> bytes:
    numbers = {"scores": {name: _number(v) for name, v in record.scores.items()}, "seconds": _number(record.seconds)}
    content = asdict(record) | numbers | {"format_version": FORMAT_VERSION}
    return json.dumps(content | {"checksum": _digest_values(content)}, indent=1).encode() + b"\n"


def _number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they are written as text."""
    return float(value) if math.isfinite(value) else str(float(value))


def _decode(data: bytes) -> Record:
    try:
        content = json.loads(data)
    except ValueError:
        raise ValueError("it is not complete JSON") from None
    if content["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"its format is {content['format_version']}, and this lagtorch reads up to {FORMAT_VERSION}")
    if content.pop("checksum") != _digest_values(content):
        raise ValueError("its checksum does not match")
    content.setdefault("score_versions", presumed_score_versions(_filter_class(content["settings"])))
    content["scores"] = {name: float(value) for name, value in content["scores"].items()}
    content["seconds"] = float(content["seconds"])
    return Record(**content)


def _filter_class(settings: Mapping[str, Any]) -> str:
    return class_of(settings.get("filter", {}).get("_target_", ""))


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> bytes:
    """Give the content of an .npz file. Unlike `np.savez`, this refuses an array that would need a pickle."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:  # undated, so equal arrays give equal files
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()
