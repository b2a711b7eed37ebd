"""From any source to its tables, through the reader of each file's format."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Union

import pandas as pd

from lagtorch.drifters.io.columns.find import holds_fixes
from lagtorch.drifters.io.columns.table import TrackTable, frame_table
from lagtorch.drifters.io.formats.dataset import dataset_table
from lagtorch.drifters.io.formats.geojson import read_geojson
from lagtorch.drifters.io.formats.gpx import read_gpx
from lagtorch.drifters.io.formats.netcdf import read_netcdf
from lagtorch.drifters.io.formats.parquet import read_parquet
from lagtorch.drifters.io.formats.text import read_text
from lagtorch.drifters.io.formats.workbook import read_workbook
from lagtorch.drifters.io.limits import LIMITS, require_small_files, require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.sources import find_files, is_side_file, track_names
from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File, Format

if TYPE_CHECKING:
    import xarray

Source = Union[str, "os.PathLike[str]", pd.DataFrame, "xarray.Dataset"]

# A reader takes the file, the options, and whether to keep columns that no rule needs.
_READERS: dict[Format, Callable[[File, ReadOptions, bool], list[TrackTable]]] = {
    Format.TEXT: read_text,
    Format.NETCDF: read_netcdf,
    Format.ZARR: read_netcdf,
    Format.PARQUET: read_parquet,
    Format.ZIP: read_workbook,
    Format.GPX: read_gpx,
    Format.JSON: read_geojson,
}
_REMARKS = re.compile(r"(?<![a-z])(summary|notes?|metadata|manifest)$", re.IGNORECASE)
_CONVERSIONS = {
    Format.KML: "Convert it to GPX with GPSBabel: gpsbabel -i kml -f FILE -o gpx -F tracks.gpx",
    Format.MATLAB: (
        "Convert it to CSV in MATLAB, from column vectors: writetable(table(id, time, lon, lat), 'tracks.csv'). "
        "If the times are datenums, read that with time_unit=matlab."
    ),
    Format.OLD_EXCEL: "Save it as .xlsx with no password, or as CSV.",
    Format.GIS: "Convert it with GDAL: ogr2ogr -t_srs EPSG:4326 converted.geojson FILE",
    Format.ARCHIVE: "Unpack it first.",
}


def read_tables(
    source: Source, options: ReadOptions, notes: list[str], all_columns: bool = False
) -> tuple[str, Iterable[TrackTable]]:
    """Open a source.

    Args:
        source: A file, a folder, a glob, a DataFrame or a Dataset.
        options: The user's settings.
        notes: A list to which notes on the files are added, such as those that were passed over.
        all_columns: Whether to load columns that play no part in finding fixes.

    Returns:
        What messages call the source, and its tables. Files are read one at a time, as their tables are asked for.
    """
    if isinstance(source, str | os.PathLike):
        return os.fspath(source), _file_tables(os.fspath(source), options, notes, all_columns)
    if isinstance(source, pd.DataFrame):
        table = frame_table(source, "The DataFrame")
    elif "xarray" in sys.modules and isinstance(source, sys.modules["xarray"].Dataset):
        table = dataset_table(source, "The Dataset", options)
    else:
        raise LagtorchError(f"Give a path, a pandas DataFrame or an xarray Dataset, not {type(source).__name__}.")
    return table.name, [replace(table, short_name="0")]


def _file_tables(source: str, options: ReadOptions, notes: list[str], all_columns: bool) -> Iterator[TrackTable]:
    paths, skipped = find_files(source)
    notes += skipped
    files = [File(path, most_piped=LIMITS["bytes of text"] + 1) for path in paths]
    require_small_files(source, files)
    if options.sheet is not None and all(file.format is not Format.ZIP for file in files):
        raise LagtorchError(f"{source} is not an Excel workbook, so it has no sheet {options.sheet!r}.")
    has_main_files = not all(map(is_side_file, paths))
    for file, name in zip(files, track_names(paths), strict=True):
        is_side = has_main_files and is_side_file(file.path)
        try:
            tables = _read(file, options, all_columns)
        except LagtorchError as error:
            if not is_side and not (len(files) > 1 and _is_remark(file, options)):
                raise
            notes.append(f"Not read: {error}")
            continue
        notes += file.notes
        for table in tables:
            if len(files) > 1 and not holds_fixes(table, options) and (is_side or _is_remark(file, options)):
                notes.append(f"Not read: {table.name} has no columns of time and position.")
            elif table.short_name and len(files) == 1:  # one of several sheets
                yield table
            else:
                yield replace(table, short_name=f"{name}/{table.short_name}" if table.short_name else name)


def _is_remark(file: File, options: ReadOptions) -> bool:
    """Whether a text file is about the tracks, by its name or because few lines have the three numbers of a fix.

    Any other text that cannot be read may be a damaged track, and is refused.
    """
    if file.format is not Format.TEXT:
        return False
    lines = list(filter(str.strip, file.text(options.encoding).splitlines()))
    with_numbers = sum(len(re.findall(r"\d+(?:\.\d+)?", line)) >= 3 for line in lines)
    return bool(_REMARKS.search(file.path.stem)) or with_numbers < len(lines) / 2


def _read(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    if file.format not in _READERS:
        advice = _CONVERSIONS.get(file.format, "Save its tracks as CSV.")
        raise LagtorchError(f"{file.path} is {file.format.description}, which cannot be read. {advice}")
    tables = _READERS[file.format](file, options, all_columns)
    # A format may store a text once, such as a track's name, and have it stand in every row.
    columns = [column for table in tables if not table.separator for _, column in table.cells.items()]
    cells = (cell for column in columns if column.dtype.kind == "O" for cell in column.to_numpy())
    require_within_limit(file.name, sum(len(cell) for cell in cells if isinstance(cell, str)), "bytes of text")
    return tables
