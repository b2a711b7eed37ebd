"""Parquet files, as Parcels 4, pandas and GeoPandas write them."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns.find import useful_columns
from lagtorch.drifters.io.columns.table import TrackTable, frame_table
from lagtorch.drifters.io.limits import add_within_limit, require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.tables.files import File

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData


def read_parquet(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the one table of a Parquet file. The metadata of its fields serve as their CF attributes."""
    with file.reading("Parquet"), file.unpacked() as path, path.open("rb") as stream:
        import pyarrow.parquet

        metadata = pyarrow.parquet.read_metadata(stream)
        schema = metadata.schema.to_arrow_schema()
        attributes = {field.name: _decoded(field.metadata) for field in schema if field.metadata}
        useful = useful_columns(schema.names, options, attributes)
        is_numbered = any(str(name)[:1].isdigit() for name in options.columns.values())
        file_attributes = _decoded(schema.metadata)
        geo = json.loads(file_attributes.get("geo", "{}"))
        geometry = geo.get("primary_column", "geometry")
        wanted = [
            field.name
            for field in schema
            if all_columns or is_numbered or field.name in (*useful, geometry) or pyarrow.types.is_struct(field.type)
        ]
        _require_small(file.name, metadata, wanted)
        # Text stays a dictionary, since one long value could otherwise unpack once for every row.
        paths = [metadata.schema.column(number).path for number in range(metadata.num_columns)]
        parquet = pyarrow.parquet.ParquetFile(stream, read_dictionary=paths, page_checksum_verification=True)
        arrow = parquet.read(wanted, use_threads=False, use_pandas_metadata=True).flatten()
        arrow.validate(full=True)
        frame = arrow.to_pandas(use_threads=False)
        lists = [field.name for field in arrow.schema if field.type.num_fields and field.name in useful]
        if geometry in schema.names and not frame_table(frame[:0], file.name).axis_names("latitude"):
            before = set(frame)
            frame = _with_positions(frame, geometry, geo.get("columns", {}).get(geometry, {}), file.name)
            lists += [name for name in frame if name not in before and frame[name].dtype == object]
        if lists:  # each row holds a whole track
            frame = frame.explode(lists).infer_objects()
        table = frame_table(frame, file.name)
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


def _with_positions(frame: pd.DataFrame, geometry: str, about: dict[str, Any], label: str) -> pd.DataFrame:
    """Turn GeoParquet's column of shapes into `lon` and `lat`, which hold a list for each row if some are lines."""
    if about.get("encoding") == "point":  # GeoArrow's pairs of numbers
        frame = frame.rename(columns={f"{geometry}.x": "lon", f"{geometry}.y": "lat"})
        lon, lat = _in_degrees(frame["lon"].to_numpy(), frame["lat"].to_numpy(), about)
        return frame.assign(lon=lon, lat=lat)
    if geometry not in frame or frame_table(frame[:0], label).axis_names("y"):
        return frame
    import shapely

    codes, distinct = pd.factorize(frame[geometry])
    binary = [shape if isinstance(shape, bytes) else None for shape in distinct]
    shapes = shapely.from_wkb(np.array([*binary, None], dtype=object), on_invalid="ignore")[codes]
    shapes[shapely.get_dimensions(shapes) > 1] = None  # areas are no tracks
    counts = shapely.get_num_coordinates(shapes)
    sizes = np.maximum(counts, 1)  # a row with no shape is a fix with no position
    require_within_limit(label, int(sizes.sum()), "rows")
    points = np.full((sizes.sum(), 3), np.nan)
    points[np.repeat(counts > 0, sizes)] = shapely.get_coordinates(shapes, include_m=True)
    columns = dict(zip(("lon", "lat"), _in_degrees(points[:, 0], points[:, 1], about), strict=True))
    if np.isfinite(points[:, 2]).any() and not frame_table(frame[:0], label).time_names():
        columns["time"] = points[:, 2]  # the measure M
    frame = frame.drop(columns=geometry)
    for name, values in columns.items():
        is_nested = len(values) > len(frame)
        frame[name] = pd.Series(np.split(values, np.cumsum(sizes)[:-1]), frame.index) if is_nested else values
    return frame


def _in_degrees(x: np.ndarray, y: np.ndarray, about: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Undo the map projection, if the file names one."""
    if not about.get("crs"):
        return x, y
    import pyproj

    crs = pyproj.CRS.from_user_input(about["crs"])
    if not crs.is_projected:
        return x, y
    return pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(x, y)
