"""Parquet files, as Parcels 4, pandas and GeoPandas write them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lagtorch.drifters.io.columns.find import useful_columns
from lagtorch.drifters.io.columns.table import TrackTable, frame_table
from lagtorch.drifters.io.limits import add_within_limit, require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.tables.files import File

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData

_POINT = np.dtype([("kind", "S5"), ("x", "<f8"), ("y", "<f8")])  # a point in well-known binary (WKB)
_POINT_KIND = b"\x01\x01\0\0\0"


def read_parquet(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the one table of a Parquet file. The metadata of its fields serve as their CF attributes."""
    with file.reading("Parquet"), file.unpacked() as path, path.open("rb") as stream:
        import pyarrow.parquet

        metadata = pyarrow.parquet.read_metadata(stream)
        schema = metadata.schema.to_arrow_schema()
        attributes = {field.name: _decoded(field.metadata) for field in schema if field.metadata}
        useful = useful_columns(schema.names, options, attributes)
        is_numbered = any(str(name)[:1].isdigit() for name in options.columns.values())
        wanted = [
            field.name
            for field in schema
            if all_columns or is_numbered or field.name in (*useful, "geometry") or pyarrow.types.is_struct(field.type)
        ]
        _require_small(file.name, metadata, wanted)
        # Text stays a dictionary, since one long value could otherwise unpack once for every row.
        paths = [metadata.schema.column(number).path for number in range(metadata.num_columns)]
        parquet = pyarrow.parquet.ParquetFile(stream, read_dictionary=paths, page_checksum_verification=True)
        arrow = parquet.read(wanted, use_threads=False, use_pandas_metadata=True).flatten()
        arrow.validate(full=True)
        frame = arrow.to_pandas(use_threads=False)
        lists = [field.name for field in arrow.schema if field.type.num_fields and field.name in useful]
        if lists:  # each row holds a whole track
            frame = frame.explode(lists).infer_objects()
        table = _with_points(frame_table(frame, file.name))
    file_attributes = _decoded(schema.metadata)
    is_model_run = "parcels_version" in file_attributes
    return [replace(table, attributes=attributes, file_attributes=file_attributes, has_local_ids=is_model_run)]


def _decoded(metadata: Mapping[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(errors="replace"): text.decode(errors="replace") for key, text in (metadata or {}).items()}


def _require_small(label: str, metadata: "FileMetaData", wanted: list[str]) -> None:
    """Check the sizes that the file declares for the wanted columns. A column of lists has more values than rows."""
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    totals: Counter[str] = Counter()
    for column in range(metadata.num_columns):
        path = metadata.schema.column(column).path
        if path in wanted or path.partition(".")[0] in wanted or path.startswith("__index"):
            values = sum(group.column(column).num_values for group in groups)
            require_within_limit(label, values, "rows")
            add_within_limit(label, totals, values, "array cells")
            size = sum(group.column(column).total_uncompressed_size for group in groups)
            add_within_limit(label, totals, size, "bytes of text")


def _with_points(table: TrackTable) -> TrackTable:
    """Turn GeoParquet's column of points into longitude and latitude, unless the table has those already."""
    if "geometry" not in table.header or table.axis_names("latitude", "y"):
        return table
    missing = np.array((_POINT_KIND, np.nan, np.nan), _POINT).tobytes()
    shapes = [s if isinstance(s, bytes) and s.startswith(_POINT_KIND) else missing for s in table.cells["geometry"]]
    points = np.frombuffer(b"".join(shapes), _POINT)
    return frame_table(table.cells.drop(columns="geometry").assign(lon=points["x"], lat=points["y"]), table.name)
