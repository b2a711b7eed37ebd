"""The settings of the track reader. Each is also a key of `python -m lagtorch.assimilate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lagtorch.errors import LagtorchError, require_choice, require_flag, require_number, require_positive

ROLES = ("id", "time", "x", "y")


@dataclass(frozen=True)
class ReadOptions:
    """What to keep of a track file, and whatever the file leaves open. None means: as the file says.

    Attributes:
        columns: the name of the column or variable for any of `id`, `time`, `x` (or longitude) and `y` (or latitude).
        region: [west, east, south, north] in degrees, or [x_min, x_max, y_min, y_max] in the file's unit.
        period: [start, end], as ISO 8601 dates or as numbers in the file's unit. Either end may be None.
        max_speed: the highest believable speed, in m/s or, for input without units, in the file's own.
        clean: whether to drop fixes for how they move: stray fixes, time on deck, time aground.
        coordinates: `geographic` or `planar`.
        length_unit: of planar coordinates, such as `m` or `km`.
        time_unit: of times given as numbers, such as `hours`, `days since 1950-01-01`, `unix` or `excel`.
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/02/03.
        time_format: a `strptime` pattern, for dates in an unusual spelling.
        timezone: of dates that name none, such as `Europe/Berlin` or `+02:00`. Otherwise they are UTC.
        encoding, separator, decimal: of a text file.
    """

    columns: Mapping[str, Any] = field(default_factory=dict)
    region: Sequence[float] | None = None
    period: Sequence[Any] | None = None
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _named_columns(self.columns))
        object.__setattr__(self, "region", _region(self.region))
        object.__setattr__(self, "period", _items("period", self.period, 2, "[2020-01-25,2020-02-05]"))
        require_flag("clean", self.clean)
        if self.max_speed is not None:
            require_positive("max_speed", self.max_speed)
        if self.coordinates is not None:
            require_choice("coordinates", self.coordinates, ("geographic", "planar"))
        if self.date_order is not None:
            require_choice("date_order", self.date_order, ("dmy", "mdy", "ymd"))
        for name in ("length_unit", "time_unit", "time_format", "timezone", "encoding", "separator", "decimal"):
            if not isinstance(getattr(self, name), str | None):
                raise LagtorchError(f"{name} must be text, not {getattr(self, name)!r}.")


def _named_columns(columns: object) -> dict[str, str]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise LagtorchError(f"columns must give a name for id, time, x or y, as in columns.x=lon, not {columns!r}.")
    for role in columns:
        require_choice("A key of columns", role, ROLES)
    return {role: str(name) for role, name in columns.items() if name is not None}


def _items(name: str, value: object, count: int, example: str) -> tuple[Any, ...] | None:
    if value is None:
        return None
    items = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(items, str) or not isinstance(items, Sequence) or len(items) != count:
        raise LagtorchError(f"{name} must be a list of {count}, as in '{name}={example}', not {value!r}.")
    return tuple(items)


def _region(value: object) -> tuple[float, ...] | None:
    edges = _items("region", value, 4, "[west,east,south,north]")
    if edges is None:
        return None
    west, east, south, north = (require_number("Each edge of region", edge) for edge in edges)
    if west == east or south >= north:
        raise LagtorchError(f"region={list(edges)} is empty: the order is [west,east,south,north].")
    return west, east, south, north
