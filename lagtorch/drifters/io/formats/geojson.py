"""GeoJSON files: a point for each fix, or a line for each track with a list of its times."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.find import useful_columns
from lagtorch.drifters.io.columns.table import TrackTable, frame_table
from lagtorch.drifters.io.formats.records import PATH, Columns, RecordFinder, flattened
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File

_NEXT_VALUE = re.compile(r"[^\s\x1e]")
_FEATURE_ID = "feature id"
_SHAPES = ("Point", "MultiPoint", "LineString", "MultiLineString")
_ATTRIBUTES = {"longitude": {"standard_name": "longitude"}, "latitude": {"standard_name": "latitude"}}


def read_geojson(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read a row for each position. The properties of its feature become the other columns."""
    label = file.name
    text = file.text(options.encoding)
    require_within_limit(label, text.count('"coordinates"'), "rows")
    require_within_limit(label, sum(map(text.count, ",[{")), "array cells")
    with file.reading("GeoJSON"):
        records = RecordFinder(options)
        features: list[Columns] = []
        for number, item in enumerate(_features(_documents(text, label), label), 1):
            is_geojson = (
                "geometry" in item or "geometries" in item or (item.get("type") in _SHAPES and "coordinates" in item)
            )
            features += [_columns(item)] if is_geojson else records.columns(item, str(number))
        sizes = [max(map(len, feature.values()), default=0) for feature in features]
        if not sum(sizes):
            raise LagtorchError(f"{label} holds no fixes: it has no points or lines.")
        header = [name for name in dict.fromkeys(chain.from_iterable(features)) if name != PATH]
        if not all_columns and not any(str(name).isdecimal() for name in options.columns.values()):
            header = useful_columns(header, options, {})
        require_within_limit(label, sum(sizes) * len(header), "array cells")
        frame = pd.DataFrame({name: _gathered(name, features, sizes) for name in header})
    # Without ids, each line and each list of records is one drifter.
    owners = [str(feature[PATH]) if PATH in feature else number for number, feature in enumerate(features)]
    has_tracks = max(sizes) > 1 or (all(PATH in feature for feature in features) and len(set(owners)) > 1)
    is_numbered = has_tracks and all(names.id_rank(name) is None for name in header)
    if is_numbered:
        frame["track_id"] = (pd.factorize(pd.Series(owners))[0] + 1).repeat(sizes)
    if _FEATURE_ID in frame and frame[_FEATURE_ID].is_unique:  # it numbers the fixes
        frame = frame.drop(columns=_FEATURE_ID)
    return [replace(frame_table(frame, label), attributes=_ATTRIBUTES, row_word="position", has_local_ids=is_numbered)]


def _documents(text: str, label: str) -> list[object]:
    """Parse every JSON value in a text, since a sequence of features has one on each line."""
    decoder = json.JSONDecoder()
    documents = []
    end = 0
    while start := _NEXT_VALUE.search(text, end):
        document, end = decoder.raw_decode(text, start.start())
        documents.append(document)
    _require_shallow(documents, label)
    return documents


def _require_shallow(values: list[object], label: str, depth: int = 0) -> None:
    """Check the nesting, one whole level at a time."""
    require_within_limit(label, depth, "levels of nesting")
    inner = [item for value in values if isinstance(value, list) for item in value]
    inner += [item for value in values if isinstance(value, dict) for item in value.values()]
    if inner:
        _require_shallow(inner, label, depth + 1)


def _features(value: object, label: str) -> Iterator[dict[str, object]]:
    """Give the features of collections and lists, however they are nested."""
    if isinstance(value, dict) and "features" in value:
        crs = json.dumps(value.get("crs") or "CRS84")
        if not re.search("CRS84|4326|4258|4269|4979", crs):
            raise LagtorchError(
                f"{label} is not in longitude and latitude. Convert it with GDAL: "
                "ogr2ogr -t_srs EPSG:4326 converted.geojson FILE"
            )
        yield from _features(value["features"], label)
    elif isinstance(value, list):
        for item in value:
            yield from _features(item, label)
    elif isinstance(value, dict):
        yield value
    else:
        raise ValueError(f"{str(value)[:30]!r} is no feature")


def _columns(feature: dict[str, object]) -> Columns:
    """Return a feature's columns. A geometry may also stand alone, with no feature around it."""
    shapes = _shapes(feature.get("geometry", feature))
    if not shapes:
        return {}
    properties = list(flattened(feature.get("properties")))
    positions = _positions([shape.get("coordinates") or [] for shape in shapes]) or [[None, None]]
    on_lines = _positions([shape.get("coordinates") or [] for shape in shapes if shape["type"] != "Point"])
    if on_lines and len(on_lines) in [len(_leaves(value)) for _, value in properties if isinstance(value, list)]:
        positions = on_lines  # any points beside them have no times, and only mark places such as the launch
    columns: Columns = {}
    for name, value in properties:
        if not isinstance(value, list):
            columns.setdefault(name, [value])
        elif len(values := _leaves(value)) == len(positions):
            columns[name] = values
    if len(positions) > 1:
        # One time for a whole line says when it starts. Without a list of times, a fourth coordinate may hold them.
        columns = {name: cells for name, cells in columns.items() if len(cells) > 1 or names.time_rank(name) is None}
    if all(len(position) > 3 for position in positions) and all(names.time_rank(name) is None for name in columns):
        columns["time"] = [position[3] for position in positions]
    if "id" in feature:
        columns[_FEATURE_ID] = [str(feature["id"])]
    columns["longitude"] = [position[0] for position in positions]
    columns["latitude"] = [position[1] for position in positions]
    return columns


def _shapes(geometry: object) -> list[dict[str, object]]:
    """List the points and lines of a geometry, through any collections. Areas are no tracks."""
    if not isinstance(geometry, dict):
        return [{"type": "Point"}]  # a fix with no position
    if geometry.get("type") == "GeometryCollection":
        return [shape for member in geometry["geometries"] for shape in _shapes(member)]
    return [geometry] if geometry.get("type") in _SHAPES else []


def _positions(coordinates: object) -> list[list[object]]:
    """List the positions of a geometry, through all its lines."""
    if not isinstance(coordinates, list) or not coordinates:
        return []
    if isinstance(coordinates[0], list):
        return [position for part in coordinates for position in _positions(part)]
    if len(coordinates) < 2 or any(isinstance(number, list | dict) for number in coordinates):
        raise ValueError(f"{str(coordinates)[:30]} is no position")
    return [coordinates]


def _leaves(value: object) -> list[object]:
    """Flatten nested lists, such as the times of several lines."""
    if isinstance(value, list):
        return [leaf for item in value for leaf in _leaves(item)]
    return [None if isinstance(value, dict) else value]


def _gathered(name: str, features: list[Columns], sizes: list[int]) -> pd.Series:
    """Join one column of all features."""
    cells: list[object] = []
    for feature, size in zip(features, sizes, strict=True):
        values = feature.get(name, [None])
        cells += values if len(values) == size else values * size
    return pd.Series(cells, dtype=object).infer_objects() if name in _ATTRIBUTES else pd.Series(cells, dtype=object)
