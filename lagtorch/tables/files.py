"""A user's file: what format it has, and its bytes with any gzip compression undone."""

import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path

from lagtorch.errors import LagtorchError


class Format(Enum):
    """The formats that can be told apart, each with the words that name it in a message."""

    TEXT = "a text table"
    NETCDF = "a NetCDF file"
    ZARR = "a Zarr store"
    PARQUET = "a Parquet file"
    ZIP = "a workbook or a zip archive"
    GPX = "a GPX file"
    JSON = "a JSON file"
    KML = "a KML file"
    XML = "an XML file"
    MATLAB = "a MATLAB file"
    OLD_EXCEL = "an Excel workbook that has a password or the old .xls format"
    GIS = "a shapefile or a GeoPackage"
    ARCHIVE = "an archive"
    PDF = "a PDF file"


_BINARY_STARTS = {
    Format.NETCDF: rb"CDF[\x01\x02\x05]|\x89HDF",
    Format.PARQUET: rb"PAR1",
    Format.ZIP: rb"PK\x03\x04",
    Format.MATLAB: rb"MATLAB ",
    Format.OLD_EXCEL: rb"\xd0\xcf\x11\xe0",
    Format.GIS: rb"\0\0\x27\x0a|SQLite format",
    Format.ARCHIVE: rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!|.{257}ustar[\0 ]",
    Format.PDF: rb"%PDF",
}
_TEXT_STARTS = {
    Format.GPX: rb"(?=<).*<(\w+:)?gpx\b",
    Format.KML: rb"(?=<).*<(\w+:)?kml\b",
    Format.XML: rb"<\?xml",
    Format.JSON: rb'\[\s*\{|\{\s*(?=").*"(Feature|FeatureCollection|features|coordinates)"',
}
_JSON_SUFFIXES = (".json", ".geojson")


class File:
    """A file, a pipe or a Zarr folder. Its format is told from its content, since names mislead.

    Args:
        path: Where it is.
        most_piped: How many bytes to take from a pipe, or -1 for all.

    Attributes:
        start: The first bytes, unpacked.
        is_packed: Whether the bytes on disk differ from the content, as for gzip files and pipes.
    """

    def __init__(self, path: Path, most_piped: int = -1) -> None:
        self.path = path
        self.start = b""
        self.is_packed = False
        self.format = Format.ZARR
        self._piped: bytes | None = None
        if path.is_dir():
            return
        if not path.is_file():
            with self._reporting_faults(), path.open("rb") as pipe:
                self._piped = pipe.read(most_piped)  # a pipe can be read only once
        with self.open() as stream:
            self.start = stream.read(8192)
            self.is_packed = isinstance(stream, gzip.GzipFile) or self._piped is not None
        self.format = self._format()

    @contextmanager
    def open(self) -> Iterator[io.BufferedIOBase]:
        """Open the content as a stream of bytes."""
        with self._reporting_faults(), self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as raw:
            is_gzip = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield gzip.GzipFile(fileobj=raw) if is_gzip else raw

    def read(self) -> bytes:
        """Return the whole content."""
        with self.open() as stream:
            return stream.read()

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """Give the content as a plain file, for libraries that jump about in it."""
        if not self.is_packed:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "unpacked")
            with self.open() as stream, copy.open("wb") as target:
                shutil.copyfileobj(stream, target)
            yield copy

    def _format(self) -> Format:
        # Without zero bytes and byte-order marks, Latin text looks the same in every encoding.
        text = self.start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
        for start, patterns in ((self.start, _BINARY_STARTS), (text, _TEXT_STARTS)):
            for found, pattern in patterns.items():
                if re.match(pattern, start, re.DOTALL):
                    return found
        is_named_json = self.path.name.lower().removesuffix(".gz").endswith(_JSON_SUFFIXES)
        return Format.JSON if is_named_json and (b"{" in text or b"[" in text) else Format.TEXT

    @contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise LagtorchError(f"{self.path} is a truncated or damaged gzip file. Fetch it again.") from None
        except OSError as error:
            raise LagtorchError(f"Cannot read {self.path}: {error.strerror}.") from None
