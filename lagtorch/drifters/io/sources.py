"""Which files a path, a folder or a glob stands for, and what kind each is."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.names import listed
from lagtorch.errors import LagtorchError

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_NOT_TRACKS = re.compile(r"[.~]|(readme|licen[cs]e|citation)\b", re.IGNORECASE)
_SIGNATURES = {b"CDF\x01": "classic", b"CDF\x02": "classic", b"CDF\x05": "cdf5", b"\x89HDF": "hdf", b"\x1f\x8b": "gzip"}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"PAR1": "a Parquet file. Save it as CSV, or load it with pandas and pass the DataFrame in Python",
    b"MATLAB ": "a MATLAB file. Save it as CSV or NetCDF",
}


def find_files(source: str | os.PathLike[str]) -> tuple[list[Path], list[str]]:
    """The files to read, and a note of any that were passed over. A name that exists is never taken for a glob."""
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
    files = [entry for entry in entries if _is_wanted(entry, by_suffix=path is not None or text.endswith("*"))]
    if not files and path is not None:
        raise LagtorchError(f"{text} holds no CSV, NetCDF or Zarr files. For subfolders, use a glob: '**/*.csv'.")
    if not files:
        raise LagtorchError(f"There is no file or folder {text}" + (", and none matches." if "*" in text else "."))
    require_within_limit(text, len(files), "files")
    skipped = [entry.name for entry in sorted(set(entries) - set(files))]
    return files, [f"Not read, as not CSV, NetCDF or Zarr by name: {listed(skipped, 5)}."] if skipped else []


def file_kind(path: Path) -> str:
    """`zarr`, `classic`, `cdf5`, `hdf` (all three NetCDF), `gzip` or `text`, by content and not by name."""
    if path.is_dir():
        return "zarr"
    if not path.is_file():
        return "text"  # a pipe can be read only once
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise LagtorchError(f"Cannot read {path}: {error.strerror}.") from None
    for signature, advice in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise LagtorchError(f"{path} is {advice}.")
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), "text")


def track_names(files: list[Path]) -> list[str]:
    """An id for each file that holds none: its name, with its folders and suffix where names alone would clash."""
    stems = [Path(file.name.removesuffix(".gz")).stem for file in files]
    if len(set(stems)) == len(stems):
        return stems
    root = os.path.commonpath([file.absolute() for file in files])
    return [file.absolute().relative_to(root).as_posix() for file in files]


def _spellings(text: str) -> list[str]:
    """macOS stores an accent as a character of its own, and keyboards type it as part of the letter."""
    return list(dict.fromkeys([text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]))


def _matches(pattern: str) -> list[Path]:
    """Brackets are first taken as typed, as in `run [2]/*.csv`, and then as a set of characters."""
    for spelling in _spellings(pattern.replace("[", "[[]")) + _spellings(pattern):
        if found := glob.glob(spelling, recursive=True):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            return sorted({Path(name) for name in found})
    return []


def _is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr" or any((path / name).exists() for name in (".zgroup", ".zmetadata", "zarr.json"))


def _is_wanted(entry: Path, by_suffix: bool) -> bool:
    if entry.is_dir():
        return _is_zarr(entry)
    return not by_suffix or entry.suffix.lower() in _SUFFIXES
