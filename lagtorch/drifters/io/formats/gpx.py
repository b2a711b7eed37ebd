"""GPX files, as GPS loggers write them."""

import io
import re
from dataclasses import replace
from xml.etree.ElementTree import Element

import pandas as pd

from lagtorch.drifters.io.columns.table import TrackTable, frame_table
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File

_COLUMNS = ["name", "time", "lon", "lat", "fix"]


def read_gpx(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the points of the tracks. Only a file that has none with a time gives its routes or its waypoints."""
    with file.reading("GPX"):
        declared = re.match(rb"\s*<\?xml[^>]*encoding=.([\w-]+)", file.start)
        encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
        points = _points(file.text(options.encoding or encoding), file.name)
    tag = next((tag for tag, rows in points.items() if any(row[1] for row in rows)), "")
    if not tag:
        raise LagtorchError(f"{file.name} has no point with a time. Export the recorded track, with its times.")
    frame = pd.DataFrame(points[tag], columns=_COLUMNS, dtype=object)
    if set(frame["name"]) in ({""}, {"track 1"}) or (tag == "wpt" and frame["name"].is_unique):
        frame = frame.drop(columns="name")
    attributes = {"time": {"units": "UTC"}, "name": {"cf_role": "trajectory_id"}}
    # Loggers give their tracks names such as "Track 1", which another logger's file has too.
    return [replace(frame_table(frame, file.name), attributes=attributes, row_word="point", has_local_ids=True)]


def _points(text: str, label: str) -> dict[str, list[list[str]]]:
    """Gather a row of `_COLUMNS` for each point, by its tag. One point's elements are held at a time."""
    from defusedxml.ElementTree import iterparse

    require_within_limit(label, sum(1 for _ in re.finditer(r"<(\w+:)?(trkpt|rtept|wpt)\b", text)), "rows")
    points: dict[str, list[list[str]]] = {"trkpt": [], "rtept": [], "wpt": []}  # of tracks, of routes, and waypoints
    parents: list[Element] = []
    unnamed: list[list[str]] = []  # the rows of the track or route that is being read
    number = 0
    for count, (event, element) in enumerate(iterparse(io.StringIO(text.lstrip()), events=("start", "end"))):
        if event == "start":
            parents.append(element)
            require_within_limit(label, len(parents), "levels of nesting")
            require_within_limit(label, count // 2, "array cells")
            continue
        parents.pop()
        tag = element.tag.rpartition("}")[2]
        if tag in points and parents:
            cells = {child.tag.rpartition("}")[2]: child.text or "" for child in element} | element.attrib
            row = [cells.get(name, "").strip() for name in _COLUMNS]
            (points[tag] if tag == "wpt" else unnamed).append(row)
            parents[-1].remove(element)
        elif tag in ("trk", "rte"):
            number += 1
            name = element.findtext("{*}name", "").strip() or f"track {number}"
            points[f"{tag}pt"] += [[name, *row[1:]] for row in unnamed]
            unnamed = []
    return points
