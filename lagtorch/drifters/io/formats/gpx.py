"""GPX files, as GPS loggers write them."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

import pandas as pd

from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.formats.frame import frame_table
from lagtorch.drifters.io.formats.libraries import reading
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import LagtorchError
from lagtorch.tables.decode import decode_text
from lagtorch.tables.files import File

_COLUMNS = ["name", "time", "lon", "lat", "fix"]
_POINTS = ("trkpt", "rtept", "wpt")  # of tracks, of routes, and waypoints


def read_gpx(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the points of the tracks. Only a file that has none with a time gives its routes or its waypoints."""
    label = str(file.path)
    points: dict[str, list[list[str]]] = {tag: [] for tag in _POINTS}
    with reading(file, "GPX"):
        declared = re.match(rb"\s*<\?xml[^>]*encoding=.([\w-]+)", file.start)
        encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
        text, notes = decode_text(file.read(), label, options.encoding or encoding)
        require_within_limit(label, sum(1 for _ in re.finditer(r"<(\w+:)?(trkpt|rtept|wpt)\b", text)), "rows")
        for tag, rows in _point_groups(text, label):
            points[tag] += rows
    tag = next((tag for tag, rows in points.items() if any(row[1] for row in rows)), "")
    if not tag:
        raise LagtorchError(f"{label} has no point with a time. Export the recorded track, with its times.")
    table = frame_table(pd.DataFrame(points[tag], columns=_COLUMNS, dtype=object), label)
    names = table.cells["name"]
    attributes = {"time": {"units": "UTC"}, "name": {"cf_role": "trajectory_id"}}
    if set(names) in ({""}, {"track 1"}) or (tag == "wpt" and names.is_unique):
        table = frame_table(table.cells.drop(columns="name"), label)
    # Loggers give their tracks names such as "Track 1", which another logger's file has too.
    return [replace(table, attributes=attributes, row_word="point", notes=notes, has_local_ids=True)]


def _point_groups(text: str, label: str) -> Iterator[tuple[str, list[list[str]]]]:
    """Give the points of each track, route or waypoint, with their tag. One point's elements are held at a time."""
    from defusedxml.ElementTree import iterparse

    parents: list[Element] = []
    rows: list[list[str]] = []
    number = 0
    for count, (event, element) in enumerate(iterparse(io.StringIO(text.lstrip()), events=("start", "end"))):
        if event == "start":
            parents.append(element)
            require_within_limit(label, len(parents), "levels of nesting")
            require_within_limit(label, count // 2, "array cells")
            continue
        parents.pop()
        tag = _tag(element)
        if tag in _POINTS and parents:
            inner = _inner_texts(element)
            position = [element.get("lon", "").strip(), element.get("lat", "").strip()]
            rows.append([inner.get("name", ""), inner.get("time", ""), *position, inner.get("fix", "")])
            parents[-1].remove(element)
        if tag in ("trk", "rte"):
            number += 1
            name = _inner_texts(element).get("name") or f"track {number}"
            yield f"{tag}pt", [[name, *row[1:]] for row in rows]
            rows = []
        elif tag == "wpt":
            yield tag, rows
            rows = []


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _inner_texts(element: Element) -> dict[str, str]:
    return {_tag(child): (child.text or "").strip() for child in element}
