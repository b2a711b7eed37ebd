"""The settings of the track reader. Each is also a key of `lagtorch assimilate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lagtorch.drifters.io.values.dates import find_zone
from lagtorch.errors import LagtorchError, require_choice, require_flag, require_number, require_positive

ROLES = ("id", "time", "x", "y", "flag")


@dataclass(frozen=True)
class ReadOptions:
    """What to keep of a track file, and whatever the file leaves open. None means: as the file says.

    Attributes:
        columns: The column or variable for any of `id`, `time`, `x` (or longitude), `y` (or latitude) and `flag`.
            Give its name, or its number counted from 1, or several joined by "+".
        region: [west, east, south, north] in degrees, or [x_min, x_max, y_min, y_max] in the file's unit.
        period: [start, end], as ISO 8601 dates or as numbers in the file's unit. Either end may be None.
        max_speed: The highest believable speed, in m/s or, for input without units, in the file's own.
        clean: Whether to drop fixes for how they move: stray fixes, wrong times, time on deck, time aground.
        coordinates: "geographic" or "planar".
        length_unit: The unit of planar coordinates, such as "m" or "km".
        time_unit: The unit of times given as numbers, such as "hours", "days since 1950-01-01", "unix" or "excel".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        time_format: A `strptime` pattern, for dates in an unusual spelling.
        timezone: The zone of dates that name none, such as "Europe/Berlin" or "+02:00". Otherwise they are UTC.
        encoding: The encoding of a text file, such as "cp1251".
        separator: What stands between its cells: "comma", "semicolon", "tab", "space" or one character.
        decimal: Its decimal mark: "point" or "comma".
        sheet: The sheet of a workbook, by name or by number from 1.
        good_flags: The values of the column `flag` whose fixes are kept.
        join_files: Whether one id stands for one drifter in all files. By default it does, except that a model's
            particles are joined only where one file goes on from the end of another.
    """

    columns: Mapping[str, str | int] = field(default_factory=dict)
    region: Sequence[float] | None = None
    period: Sequence[object] | None = None
    max_speed: float | None = None
    clean: bool = True
    coordinates: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    good_flags: Sequence[object] | None = None
    join_files: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _named_columns(self.columns))
        object.__setattr__(self, "region", _region(self.region))
        object.__setattr__(self, "period", _items("period", self.period, 2, "[2020-01-25,2020-02-05]"))
        object.__setattr__(self, "good_flags", _items("good_flags", self.good_flags, None, "[1,2]"))
        require_flag("clean", self.clean)
        if self.join_files is not None:
            require_flag("join_files", self.join_files)
        if self.good_flags is not None and "flag" not in self.columns:
            raise LagtorchError("good_flags needs the column that holds them. Name it with columns.flag=.")
        if self.max_speed is not None:
            require_positive("max_speed", self.max_speed)
        if self.coordinates is not None:
            require_choice("coordinates", self.coordinates, ("geographic", "planar"))
        if self.date_order is not None:
            require_choice("date_order", self.date_order, ("dmy", "mdy", "ymd"))
        for name in ("length_unit", "time_unit", "time_format", "timezone", "encoding", "separator", "decimal"):
            if not isinstance(vars(self)[name], str | None):
                raise LagtorchError(f"{name} must be text, not {vars(self)[name]!r}.")
        if self.timezone is not None and find_zone(self.timezone) is None:
            raise LagtorchError(f"There is no timezone {self.timezone!r}. Give one such as Europe/Berlin or UTC+2.")


def _named_columns(columns: object) -> dict[str, str]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise LagtorchError(f"columns must give a name for id, time, x or y, as in columns.x=lon, not {columns!r}.")
    for role in columns:
        require_choice("A key of columns", role, ROLES)
    return {role: str(name) for role, name in columns.items() if name is not None}


def _items(name: str, value: object, count: int | None, example: str) -> tuple[object, ...] | None:
    """Check that a setting is a list, of `count` items if that is given."""
    if value is None:
        return None
    items = value.tolist() if isinstance(value, np.ndarray | pd.Index | pd.Series) else value
    if isinstance(items, str) or not isinstance(items, Sequence) or count not in (None, len(items)):
        wanted = "a list" if count is None else f"a list of {count}"
        raise LagtorchError(f"{name} must be {wanted}, as in '{name}={example}', not {value!r}.")
    return tuple(items)


def _region(value: object) -> tuple[float, ...] | None:
    edges = _items("region", value, 4, "[west,east,south,north]")
    if edges is None:
        return None
    west, east, south, north = (require_number("Each edge of region", edge) for edge in edges)
    if west == east or south >= north:
        raise LagtorchError(f"region={list(edges)} is empty: the order is [west,east,south,north].")
    return west, east, south, north
