"""How much the reader takes on. The limits are checked before any value is interpreted."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lagtorch.errors import LagtorchError

LIMITS = {
    "files": 10_000,
    "bytes of text": 1_000_000_000,
    "rows": 5_000_000,
    "array cells": 50_000_000,
}


def require_within_limit(label: str, count: int, what: str) -> None:
    if count > LIMITS[what]:
        raise LagtorchError(
            f"{label} has more than the {LIMITS[what]:,} {what} that can be read. "
            "Cut out the region, period or tracks that you need first, for example with pandas or xarray."
        )


def require_short_text(label: str, kinds: dict[Path, str]) -> None:
    """Count the bytes and lines of the text files, which takes far less time and memory than parsing them."""
    files = {path: kind for path, kind in kinds.items() if kind in ("text", "gzip") and path.is_file()}
    require_within_limit(label, sum(path.stat().st_size for path in files), "bytes of text")
    size = rows = 0
    for path, kind in files.items():
        rows -= 1  # the header
        for block in _blocks(path, kind):
            size += len(block)
            rows += block.count(b"\n") or block.count(b"\r")
            require_within_limit(label, size, "bytes of text")
            require_within_limit(label, rows, "rows")


def _blocks(path: Path, kind: str) -> Iterator[bytes]:
    # The table reader reports a damaged file, and says more about it.
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) if kind == "gzip" else path.open("rb") as file:
        while block := file.read(1 << 22):
            yield block
