"""Which files a path, a folder or a glob stands for."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from lagtorch.drifters.io.columns.names import listed
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.errors import LagtorchError

_MAIN_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_SIDE_SUFFIXES = (".parquet", ".pq", ".xlsx", ".xlsm", ".gpx", ".geojson")
_UNREAD_SUFFIXES = (".kml", ".kmz", ".mat", ".xls", ".json")
_NOT_TRACKS = re.compile(r"[.~]|(readme|licen[cs]e|citation)\b", re.IGNORECASE)


def find_files(source: str | os.PathLike[str]) -> tuple[list[Path], list[str]]:
    """List the files to read, with a note of any that were passed over. A name that exists is never a glob."""
    text = os.path.expanduser(source)  # noqa: PTH111 (Path raises for an unknown user, and rewrites URLs)
    if not text.strip():
        raise LagtorchError("The path is empty: give a file, a folder or a glob.")
    if "://" in text:
        raise LagtorchError(f"{text} is an address. Download the file and give its path.")
    try:
        path = next(filter(Path.exists, (Path(spelling) for spelling in _spellings(text))), None)
        if path is not None and (not path.is_dir() or _is_zarr(path)):
            return [path], []
        entries = sorted(path.iterdir()) if path is not None else _matches(text)
    except OSError as error:
        raise LagtorchError(f"Cannot read {text}: {error.strerror}.") from None
    entries = [entry for entry in entries if not _NOT_TRACKS.match(entry.name)]
    files = _tracks_among(entries, by_suffix=path is not None or text.endswith("*"))
    if not files and path is not None:
        raise LagtorchError(
            f"{text} holds no CSV, NetCDF or other track files by name. Use a glob for subfolders or other names: "
            '"**/*.csv".'
        )
    if not files:
        raise LagtorchError(f"There is no file or folder {text}" + (", and none matches." if "*" in text else "."))
    require_within_limit(text, len(files), "files")
    skipped = [entry.name for entry in sorted(set(entries) - set(files))]
    note = f"Not read, as by name they hold no tracks or a copy of them: {listed(skipped, 5)}. A glob can name them."
    return files, [note] if skipped else []


def is_side_file(path: Path) -> bool:
    """Whether a file's format often holds something else, such as a list or a map, when it lies beside tracks."""
    return path.suffix.lower() in _SIDE_SUFFIXES


def track_names(files: list[Path]) -> list[str]:
    """Name each file by its stem, or with its folders and suffix where stems alone would clash."""
    stems = [Path(file.name.removesuffix(".gz")).stem for file in files]
    if len(set(stems)) == len(stems):
        return stems
    root = os.path.commonpath([file.absolute() for file in files])
    return [file.absolute().relative_to(root).as_posix() for file in files]


def _spellings(text: str) -> list[str]:
    """List both Unicode spellings of a name. macOS stores an accent apart from its letter, and keyboards do not."""
    return list(dict.fromkeys([text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]))


def _matches(pattern: str) -> list[Path]:
    """Expand a glob. Brackets are first taken as typed, as in `run [2]/*.csv`, and then as a set of characters."""
    for spelling in _spellings(pattern.replace("[", "[[]")) + _spellings(pattern):
        if found := glob.glob(spelling, recursive=True):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            return sorted({Path(name) for name in found})
    return []


def _is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr" or any((path / name).exists() for name in (".zgroup", ".zmetadata", "zarr.json"))


def _tracks_among(entries: list[Path], by_suffix: bool) -> list[Path]:
    """Pick the track files of a folder. Of `buoy.csv` and `buoy.xlsx`, the second is taken for a copy."""
    entries = [entry for entry in entries if not entry.is_dir() or _is_zarr(entry)]
    if not by_suffix:
        return entries
    main = {entry for entry in entries if entry.is_dir() or entry.suffix.lower() in _MAIN_SUFFIXES}
    taken = {entry.with_suffix("") for entry in main}
    files = [
        entry for entry in entries if entry in main or (is_side_file(entry) and entry.with_suffix("") not in taken)
    ]
    # If there is nothing else, the reader says what these are and how to convert them.
    return files or [entry for entry in entries if entry.suffix.lower() in _UNREAD_SUFFIXES]
