"""Finding the two coordinates. Each may be spread over columns of degrees, minutes, seconds and hemisphere."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.table import TrackTable, join_cells
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.raw import Column
from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import parse_number

_GEOGRAPHIC = ("longitude", "latitude")
_PLANAR = ("x", "y")
_SIDES = {"longitude": ("e", "w", "east", "west"), "latitude": ("n", "s", "north", "south")}
_POWER_OF_TEN = re.compile(r"(?:1e|10\^|10\*\*|(?<=[a-z_])e)[-+]?(\d)\b|1(0{2,9})\b", re.IGNORECASE)


@dataclass(frozen=True)
class PositionNames:
    """The columns of each coordinate, and whether their names or attributes say longitude and latitude."""

    x: list[str]
    y: list[str]
    geographic: bool


def position_names(table: TrackTable, options: ReadOptions) -> PositionNames:
    """Find the columns of the position from the header alone. Longitude and latitude win over x and y."""
    chosen = {role: table.named(str(options.columns[role]), role) for role in _PLANAR if role in options.columns}

    def roles_found(axes: tuple[str, str]) -> int:
        # A chosen column may fit either axis, since users cross them over to mend a file whose names are swapped.
        return sum(
            chosen[role][0] in table.axis_names(*axes) if role in chosen else bool(table.axis_names(axis))
            for role, axis in zip(_PLANAR, axes, strict=True)
        )

    axes = max((_PLANAR, _GEOGRAPHIC) if options.coordinates == "planar" else (_GEOGRAPHIC, _PLANAR), key=roles_found)
    is_recognised = roles_found(axes) > 0
    for role, axis in zip(_PLANAR, axes, strict=True):
        if role in chosen:
            continue
        name = table.best(partial(table.axis_rank, axis), role)
        if name is None and is_recognised:
            raise table.lacks(axis, role)
        if name is None:
            either = "longitude or x" if role == "x" else "latitude or y"
            raise table.lacks(either, role, ", and set coordinates=geographic if it is in degrees")
        chosen[role] = [name]
    if chosen["x"] == chosen["y"]:
        raise LagtorchError(f"{table.name}: {chosen['x'][0]!r} cannot be both coordinates. Set columns.x= and .y=.")
    return PositionNames(chosen["x"], chosen["y"], is_recognised and axes == _GEOGRAPHIC)


def position_columns(
    table: TrackTable, found: PositionNames, time: Column, options: ReadOptions
) -> tuple[Column, Column, bool]:
    """Take out x and y, and say whether they are longitude and latitude."""
    mesh = table.file_attributes.get("parcels_mesh") or table.file_attributes.get("parcels_grid_mesh", "")
    if mesh.lower().startswith("flat") and options.coordinates != "geographic":
        # Parcels claims degrees on every mesh.
        return replace(table.column(found.x[0]), unit="m"), replace(table.column(found.y[0]), unit="m"), False
    if not _is_geographic(table, found, time, options):
        return table.column(found.x[0], "length_unit"), table.column(found.y[0], "length_unit"), False
    x_parts = _with_minutes(table, found.x, "longitude")
    y_parts = _with_minutes(table, found.y, "latitude")
    for parts, others in ((x_parts, y_parts), (y_parts, x_parts)):
        if len(parts) < len(others) and others not in (found.x, found.y) and _is_whole(table, parts[-1]):
            raise LagtorchError(
                f"{table.name}: {others[-1]!r} completes {others[0]!r}, but nothing completes {parts[0]!r}. Name the "
                "columns of both, as in columns.x=DEGREES+MINUTES."
            )
    x_side = _hemisphere(table, x_parts, "longitude")
    y_side = _hemisphere(table, y_parts, "latitude")
    if not (x_side and y_side):  # one such column alone may be a wind direction, unless its name says otherwise
        x_side = [name for name in x_side if names.is_known(name)]
        y_side = [name for name in y_side if names.is_known(name)]
    return _angle(table, x_parts + x_side), _angle(table, y_parts + y_side), True


def _is_geographic(table: TrackTable, found: PositionNames, time: Column, options: ReadOptions) -> bool:
    """Decide whether the positions are degrees: by the setting, the names, the unit, and last the values."""
    if options.coordinates:
        return options.coordinates == "geographic"
    unit = table.unit(found.x[0]) or ""
    if found.geographic or len(found.x) > 1 or re.match(r"(decimal.)?deg|°", unit.lower()):
        return True
    # Columns that are known only by their numbers must show it by their values. Degrees come with real times.
    is_numbered = str(options.columns.get("x")).isdecimal() and table.lookup(found.x[0]) != [options.columns["x"]]
    if not is_numbered or unit or options.length_unit or table.axis_rank("x", found.x[0]) is not None:
        return False
    if _hemisphere(table, found.y, "latitude"):
        return True
    is_model_time = options.time_unit in (None, "model") and (np.abs(time.numbers) < 1e7).mean() > 0.5
    is_beyond = (np.abs(table.column(found.x[0]).numbers) > 360) | (np.abs(table.column(found.y[0]).numbers) > 360)
    if is_model_time or is_beyond.mean() > 0.5:
        return False
    table.notes.append("columns.x and columns.y were taken as longitude and latitude; if not, set coordinates=planar.")
    return True


def _with_minutes(table: TrackTable, parts: list[str], axis: str) -> list[str]:
    """Complete a column of whole degrees by those of its minutes and seconds, named for its axis or next to it."""
    if len(parts) > 1 or not _is_whole(table, parts[0]):
        return parts
    for size in ("minutes", "seconds"):
        of_axis = [name for name in table.cells if names.AXES[axis].intersection(names.words(name))]
        fitting = [name for name in of_axis if size == names.part_of_degree(name) or size[0] == names.words(name)[-1]]
        following = table.header[table.header.index(parts[-1]) + 1 :][:1]
        fitting += [name for name in following if size == names.part_of_degree(name)]
        if not fitting or fitting[0] in parts:
            break
        parts = [*parts, fitting[0]]
    return parts


def _is_whole(table: TrackTable, name: str) -> bool:
    numbers = [parse_number(cell.strip("NSEW° ").replace(",", "."), ".") for cell in table.sample(name)]
    return any(number is not None for number in numbers) and not any(number and number % 1 > 0 for number in numbers)


def _hemisphere(table: TrackTable, parts: list[str], axis: str) -> list[str]:
    """Find the nearest column that holds only the two sides of an axis, such as N and S, unless `parts` has it."""

    def holds_sides(name: str) -> bool:
        sample = table.sample(name)
        return sum(cell.lower() in _SIDES[axis] for cell in sample) > 0.9 * len(sample)

    place = table.header.index(parts[-1]) + 0.5
    nearest = sorted(table.cells, key=lambda name: abs(table.header.index(name) - place))
    return [name for name in list(filter(holds_sides, nearest))[:1] if name not in parts]


def _angle(table: TrackTable, parts: list[str]) -> Column:
    """Make one column of an angle's parts, as text such as "60 16.2744 N". Its unit is the heading of the first."""
    columns = [_unscaled(table, name) for name in parts]
    if len(parts) == 1:
        return columns[0]
    return join_cells("+".join(parts), map(_plain_text, columns), f"{parts[0]} {columns[0].unit or ''}")


def _unscaled(table: TrackTable, name: str) -> Column:
    """Undo the factor that a heading such as `lat(min*1e5)` or `latitudeE7` states."""
    power = _POWER_OF_TEN.search(f"{name} {table.unit(name)}")
    column = table.column(name, "length_unit", is_small=power is None)
    if power is None or not (np.abs(column.numbers) > 360).any():
        return column
    numbers = column.numbers / 10.0 ** (int(power[1]) if power[1] else len(power[2]))
    return replace(column, values=pd.Series(numbers), numbers=numbers, unit=None)


def _plain_text(column: Column) -> list[str]:
    """Write numbers without exponents or grouping. Letters stay as they are, and so do a receiver's leading zeros."""
    cells = zip(map(str, column.values), column.numbers, strict=True)
    return [cell if np.isnan(number) or re.match(r"0\d", cell) else f"{number:.9f}" for cell, number in cells]
