"""How much the reader takes on. The limits are checked before any value is interpreted."""

from collections import Counter
from collections.abc import Sequence

from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File, Format

LIMITS = {
    "files": 10_000,
    "bytes of text": 1_000_000_000,
    "rows": 5_000_000,
    "array cells": 50_000_000,
    "levels of nesting": 100,
}
# Their libraries load only what is asked for, so the size of such a file does not matter unless it must be unpacked.
_READ_IN_PARTS = (Format.NETCDF, Format.ZARR, Format.PARQUET)


def require_within_limit(label: str, count: int, what: str) -> None:
    """Refuse an input that has more of `what`, a key of `LIMITS`, than can be read."""
    if count > LIMITS[what]:
        raise LagtorchError(
            f"{label} has more than the {LIMITS[what]:,} {what} that can be read. "
            "Cut out the region, period or tracks that you need first, for example with pandas or xarray."
        )


def add_within_limit(label: str, totals: Counter[str], count: int, what: str) -> None:
    """Add to a running total of `what`, and refuse the input as soon as that passes its limit."""
    totals[what] += count
    require_within_limit(label, totals[what], what)


def require_small_files(label: str, files: Sequence[File]) -> None:
    """Count the files' unpacked bytes, and the lines of text tables. That takes far less than parsing them."""
    totals = Counter(rows=-len(files))  # their headers are no rows
    for file in files:
        if file.format in _READ_IN_PARTS and not file.is_packed:
            continue
        with file.open() as stream:
            while block := stream.read(1 << 22):
                add_within_limit(label, totals, len(block), "bytes of text")
                if file.format is Format.TEXT:
                    add_within_limit(label, totals, block.count(b"\n") or block.count(b"\r"), "rows")
