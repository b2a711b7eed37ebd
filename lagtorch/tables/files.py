"""A user's file: what format it has, and its bytes or its text with any gzip compression undone."""

import gzip
import io
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path

from lagtorch.errors import LagtorchError
from lagtorch.tables.decode import decode_text


class Format(Enum):
    """The formats that can be told apart.

    Args:
        description: The words that name the format in a message.
        start: A regular expression that the start of such a file matches, if there is one.
        is_text: Whether that start may follow blanks, and be in any encoding.
    """

    TEXT = "a text table"
    ZARR = "a Zarr store"
    NETCDF = "a NetCDF file", rb"CDF[\x01\x02\x05]|\x89HDF"
    PARQUET = "a Parquet file", rb"PAR1"
    ZIP = "a workbook or a zip archive", rb"PK\x03\x04"
    MATLAB = "a MATLAB file", rb"MATLAB "
    OLD_EXCEL = "an Excel workbook that has a password or the old .xls format", rb"\xd0\xcf\x11\xe0"
    GIS = "a shapefile or a GeoPackage", rb"\0\0\x27\x0a|SQLite format"
    ARCHIVE = "an archive", rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!|.{257}ustar[\0 ]"
    PDF = "a PDF file", rb"%PDF"
    GPX = "a GPX file", rb"(?=<).*<(\w+:)?gpx\b", True
    KML = "a KML file", rb"(?=<).*<(\w+:)?kml\b", True
    XML = "an XML file", rb"<\?xml", True
    JSON = "a JSON file", rb'\[\s*\{|\{\s*(?=").*"(Feature|FeatureCollection|features|coordinates)"', True

    def __init__(self, description: str, start: bytes | None = None, is_text: bool = False) -> None:
        self.description = description
        self.start = start
        self.is_text = is_text


class File:
    """A file, a pipe or a Zarr folder. Its format is told from its content, since names mislead.

    Args:
        path: Where it is.
        most_piped: How many bytes to take from a pipe, or -1 for all.

    Attributes:
        name: What messages call the file.
        start: The first bytes, unpacked.
        notes: What was assumed in decoding its text.
        is_packed: Whether the bytes on disk differ from the content, as for gzip files and pipes.
    """

    def __init__(self, path: Path, most_piped: int = -1) -> None:
        self.path = path
        self.name = str(path)
        self.notes: list[str] = []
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

    def text(self, encoding: str | None = None) -> str:
        """Return the whole content as text. By default the encoding is found from the bytes."""
        with self.open() as stream:
            return decode_text(stream.read(), self.name, encoding, self.notes)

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

    @contextmanager
    def reading(self, format_name: str) -> Iterator[None]:
        """Turn a missing library, and whatever a library raises about the file, into one line that names the file."""
        try:
            with warnings.catch_warnings(action="ignore"):  # they concern styles and metadata that play no part here
                yield
        except LagtorchError:
            raise
        except ImportError as error:
            library = (error.name or "a library").partition(".")[0]
            advice = 'Install it: pip install "lagtorch[drifters]"'
            raise LagtorchError(f"Reading {self.name} needs {library}. {advice}") from None
        except Exception as error:  # each library and codec has its own errors
            cause = (error.strerror if isinstance(error, OSError) else "") or str(error).strip() or type(error).__name__
            problem = f"is truncated, damaged or not {format_name} ({cause.splitlines()[0][:120]})"
            raise LagtorchError(f"{self.name} {problem}. Copy or write it again.") from None

    def _format(self) -> Format:
        # Without zero bytes and byte-order marks, Latin text looks the same in every encoding.
        text = self.start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
        for found in Format:
            if found.start and re.match(found.start, text if found.is_text else self.start, re.DOTALL):
                return found
        is_named_json = self.name.lower().removesuffix(".gz").endswith((".json", ".geojson"))
        return Format.JSON if is_named_json and (b"{" in text or b"[" in text) else Format.TEXT

    @contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise LagtorchError(f"{self.path} is a truncated or damaged gzip file. Fetch it again.") from None
        except OSError as error:
            raise LagtorchError(f"Cannot read {self.path}: {error.strerror}.") from None
