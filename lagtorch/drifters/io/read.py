"""The track reader's two entry points."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Union

import pandas as pd

from lagtorch.drifters.io import cleaning, names
from lagtorch.drifters.io.columns import Columns, join_alike
from lagtorch.drifters.io.dataset import DatasetReader
from lagtorch.drifters.io.fixes import Fixes, Points, Scales, iso_times
from lagtorch.drifters.io.limits import require_short_text, require_within_limit
from lagtorch.drifters.io.motion import MAX_SPEED
from lagtorch.drifters.io.netcdf import open_dataset
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.positions import read_positions
from lagtorch.drifters.io.selection import select_period, select_region
from lagtorch.drifters.io.sources import file_kind, find_files, track_names
from lagtorch.drifters.io.table import TableReader, frame_table, open_table
from lagtorch.drifters.io.times import chosen_zone, read_times
from lagtorch.errors import LagtorchError
from lagtorch.tables.table import Table

if TYPE_CHECKING:
    import xarray

Source = Union[str, "os.PathLike[str]", pd.DataFrame, "xarray.Dataset"]
_MOST_NOTES = 20


@dataclass(frozen=True)
class _Rows:
    """Rows as numbers, before any is dropped, with the flags `unreadable` and `out_of_range`."""

    table: pd.DataFrame
    geographic: bool
    dated: bool
    scales: Scales

    def as_fixes(self) -> Fixes:
        length_unit = "m" if self.scales.metres else None
        time_unit = "s" if self.dated or self.scales.seconds else None
        return Fixes(self.table, self.geographic, self.dated, length_unit, time_unit, given=self.scales)

    def kind(self) -> str:
        places = "longitude and latitude" if self.geographic else "lengths" if self.scales.metres else "plain x and y"
        times = "dates" if self.dated else "elapsed times" if self.scales.seconds else "plain times"
        return f"{times} with {places}"


def read_fixes(source: Source, options: ReadOptions | None = None) -> Fixes:
    """Read and clean the tracks in a file, a folder, a glob, a DataFrame or an xarray Dataset."""
    options = options or ReadOptions()
    chosen_zone(options)
    label, notes = _label(source), list[str]()
    parts = list(_parts(source, options, notes))
    empty_tracks = sum(part.empty_tracks for part in parts)
    parts = join_alike([part for part in parts if len(part.ids)])
    if not parts:
        raise LagtorchError(f"{label} holds no fixes.")
    rows = _combine([_interpret(part, options) for part in parts], parts)
    notes += [note for part in parts for note in part.notes]
    has_ids = all(part.has_ids for part in parts)
    del parts  # their text is most of the memory
    sieve = cleaning.Sieve(rows.table, rows.geographic, label)
    _clean(sieve, rows, options, has_ids)
    if empty_tracks:
        sieve.dropped["empty_track"] = empty_tracks
    notes += sieve.notes
    if not rows.geographic and rows.dated and not rows.scales.metres:
        notes.append("x and y state no unit. Set length_unit=m or km, or coordinates=geographic if they are degrees.")
    table = sieve.rows[["id", "time", "x", "y"]].assign(leg=pd.factorize(sieve.rows["leg"])[0]).reset_index(drop=True)
    return replace(rows.as_fixes(), table=table, dropped=dict(sieve.dropped), notes=_shortened(notes))


def read_points(source: Source, options: ReadOptions | None = None, like: Fixes | None = None) -> Points:
    """Read a table of times and places, keeping every row and its order.

    With `like`, numbers that state no unit have the unit of those fixes, and the two must be of one kind.
    """
    options = options or ReadOptions()
    table = _points_table(source, options)
    present = {
        role: name
        for role, name in options.columns.items()
        if all(names.lookup(table.header, part) for part in names.parts(table.header, name))
    }
    options = replace(options, columns=present)
    reader = TableReader(table, options if like is None or like.geographic else replace(options, coordinates="planar"))
    columns = reader.columns(default_id=None)
    if like is not None and not like.geographic and reader.by_name and not options.coordinates:
        raise LagtorchError(f"{table.name} has longitude and latitude, but the tracks have x and y. Give x and y.")
    if like is not None and like.geographic and not columns.geographic:
        raise LagtorchError(f"{table.name} has x and y, but the tracks have longitude and latitude. Give those.")
    if not len(columns.ids):
        raise LagtorchError(f"{table.name} holds no points.")
    rows = _interpret(columns, options, like.given if like else None)
    wrong = (rows.table["unreadable"] | rows.table["out_of_range"]).to_numpy()
    if wrong.any():
        where = f"{table.name}, {columns.row_word} {columns.rows[wrong.argmax()]}"
        raise LagtorchError(f"{where}: the time or place is unreadable or out of range. Correct or empty it.")
    if like is not None:
        _require_same_units(rows, like, table.name)
    time, x, y = (rows.table[name].to_numpy() for name in ("time", "x", "y"))
    return Points(reader.table.cells.reset_index(drop=True), time, x, y, rows.geographic, rows.dated)


def _label(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if isinstance(source, pd.DataFrame):
        return "The DataFrame"
    if "xarray" in sys.modules and isinstance(source, sys.modules["xarray"].Dataset):
        return "The Dataset"
    raise LagtorchError(f"Give a path, a pandas DataFrame or an xarray Dataset, not {type(source).__name__}.")


def _parts(source: Source, options: ReadOptions, notes: list[str]) -> Iterator[Columns]:
    label = _label(source)
    if isinstance(source, pd.DataFrame):
        require_within_limit(label, len(source), "rows")
        yield TableReader(frame_table(source), options).columns(default_id="0")
    elif isinstance(source, str | os.PathLike):
        yield from _file_parts(label, options, notes)
    else:
        yield DatasetReader(source, label, options).columns(default_id="0")


def _file_parts(source: str, options: ReadOptions, notes: list[str]) -> Iterator[Columns]:
    files, skipped = find_files(source)
    notes += skipped
    kinds = {path: file_kind(path) for path in files}
    require_short_text(source, kinds)
    rows = 0
    for (path, kind), name in zip(kinds.items(), track_names(files), strict=True):
        if kind in ("text", "gzip"):
            part = TableReader(open_table(path, options), options).columns(name)
        else:
            with open_dataset(path, kind) as dataset:
                part = DatasetReader(dataset, str(path), options).columns(name, several_files=len(files) > 1)
        rows += len(part.ids)
        require_within_limit(source, rows, "rows")
        yield part


def _points_table(source: Source, options: ReadOptions) -> Table:
    label = _label(source)
    if isinstance(source, pd.DataFrame):
        require_within_limit(label, len(source), "rows")
        return frame_table(source)
    if not isinstance(source, str | os.PathLike):
        return _dataset_table(source, label, options)
    files, _ = find_files(source)
    if len(files) > 1:
        raise LagtorchError(f"points must be one file, but {label} stands for {len(files)}.")
    kind = file_kind(files[0])
    if kind in ("text", "gzip"):
        require_short_text(label, {files[0]: kind})
        return open_table(files[0], options, all_columns=True)
    with open_dataset(files[0], kind) as dataset:
        return _dataset_table(dataset, label, options)


def _dataset_table(dataset: "xarray.Dataset", label: str, options: ReadOptions) -> Table:
    """A dataset's elements as the rows of a table like tracks.csv."""
    rows = _interpret(DatasetReader(dataset, label, options).columns(default_id="0"), options)
    return replace(frame_table(rows.as_fixes().to_frame()), name=label)


def _interpret(columns: Columns, options: ReadOptions, like: Scales | None = None) -> _Rows:
    positions = read_positions(columns, options, like.metres if like else None)
    times = read_times(columns, options, like)
    table = pd.DataFrame(
        {
            "id": columns.ids,
            "time": times.values,
            "x": positions.x,
            "y": positions.y,
            "unreadable": times.unreadable | positions.unreadable,
            "out_of_range": positions.out_of_range,
        }
    )
    return _Rows(table, columns.geographic, times.dated, replace(times.scales, metres=positions.metres))


def _combine(groups: list[_Rows], parts: list[Columns]) -> _Rows:
    timed = [(rows, part) for rows, part in zip(groups, parts, strict=True) if rows.table["time"].notna().any()]
    first, first_part = (timed or [(groups[0], parts[0])])[0]
    for rows, part in timed:
        if rows.kind() != first.kind():
            raise LagtorchError(
                f"{first_part.files[0]} has {first.kind()}, but {part.files[0]} has {rows.kind()}. "
                "Choose files of one kind with a glob, or set time_unit= and length_unit=."
            )
    return replace(first, table=pd.concat([rows.table for rows in groups], ignore_index=True))


def _clean(sieve: cleaning.Sieve, rows: _Rows, options: ReadOptions, has_ids: bool) -> None:
    cleaning.drop_incomplete(sieve)
    if options.region is not None and len(sieve.rows):
        select_region(sieve, options.region, rows.scales)
    if options.period is not None and len(sieve.rows):
        select_period(sieve, options, rows.dated, rows.scales)
    sieve.sort()
    cleaning.note_similar_ids(sieve)
    cleaning.drop_repeated_times(sieve, has_ids)
    cleaning.drop_single_fixes(sieve)
    metric = bool((rows.geographic or rows.scales.metres) and (rows.dated or rows.scales.seconds))
    if options.clean and len(sieve.rows) and (metric or options.max_speed):
        cleaning.drop_by_motion(sieve, options.max_speed or MAX_SPEED, metric)
        cleaning.drop_single_fixes(sieve)
    cleaning.require_tracks(sieve)


def _require_same_units(points: _Rows, tracks: Fixes, label: str) -> None:
    if points.dated != tracks.dated and points.table["time"].notna().any():
        wanted = f"dates, such as {iso_times(tracks.table['time'][:1].to_numpy())[0]}" if tracks.dated else "numbers"
        raise LagtorchError(f"{label}: the times must be of the same kind as those of the tracks: {wanted}.")
    if (points.scales.metres and not tracks.length_unit) or (points.scales.seconds and not tracks.time_unit):
        raise LagtorchError(f"{label} states units, but the tracks do not. Set length_unit= and time_unit=.")


def _shortened(notes: list[str]) -> list[str]:
    notes = list(dict.fromkeys(notes))
    return notes[:_MOST_NOTES] + [f"And {len(notes) - _MOST_NOTES} more notes."] * (len(notes) > _MOST_NOTES)
