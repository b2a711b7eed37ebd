"""Plain JSON that is not GeoJSON: records of fixes, which a service may have wrapped in further objects and lists."""

from collections.abc import Iterator
from functools import cache
from typing import TypeGuard

import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.find import holds_fixes
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.options import ReadOptions

Columns = dict[str, list[object]]  # each has a value for every fix, or one value that holds for all

PATH = "list of fixes"  # the column that says where in the document a fix was found


class RecordFinder:
    """Finds the objects that have a time and a position, however deep they lie."""

    def __init__(self, options: ReadOptions) -> None:
        self._chosen_id = options.columns.get("id")
        self._is_fix = cache(lambda header: holds_fixes(TrackTable("", pd.DataFrame(), list(header)), options))

    def columns(self, record: dict[str, object], path: str) -> list[Columns]:
        """Return the columns of each fix in a record. One with none stays as it is, for a message to show its names."""
        return list(self._search(record, path, "")) or [_single_values(record)]

    def _search(self, record: dict[str, object], path: str, list_path: str) -> Iterator[Columns]:
        """Give the record if it is a fix or has a list for each column, and otherwise the fixes within it."""
        own = _single_values(record)
        lists = {name: value for name, value in record.items() if _is_column(value)}
        if lists and self._is_fix(tuple(lists)):
            length = max(map(len, lists.values()))
            yield self._ids(own) | {name: v for name, v in lists.items() if len(v) == length} | {PATH: [path]}
        elif self._is_fix(tuple(own)):
            yield own | {PATH: [list_path]} if list_path else own
        else:
            for name, value in record.items():
                yield from self._within(value, f"{path}/{name}", self._ids(own))

    def _within(self, value: object, path: str, ids: Columns) -> list[Columns]:
        """List the fixes in a member of a record. They inherit the record's `ids`."""
        items = enumerate(value if isinstance(value, list) else [value])
        found = [
            fix
            for number, item in items
            if isinstance(item, dict)
            for fix in self._search(item, f"{path}/{number}" if isinstance(value, list) else path, path)
        ]
        for name in ids:
            is_counter = len({str(fix.get(name)) for fix in found}) == len(found) > 1
            if is_counter and all(fix[PATH] == [path] for fix in found):  # the fixes have ids of their own
                found = [fix | {name: ids[name]} for fix in found]
        return [ids | fix for fix in found]

    def _ids(self, own: Columns) -> Columns:
        """Pick the ids of a record. One that lies deeper counts only if it is plainly a drifter's, as `buoy.id` is."""
        ranks = {name: rank for name in own if (rank := names.id_rank(name)) is not None}
        ids = [name for name, rank in ranks.items() if "." not in name or rank < names.WEAK_ID_RANK]
        return {name: values for name, values in own.items() if name in ids or name == self._chosen_id}


def flattened(properties: object, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Give nested properties under names such as `coordinateProperties.times`."""
    for name, value in properties.items() if isinstance(properties, dict) else ():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _single_values(record: dict[str, object]) -> Columns:
    return {name: [value] for name, value in flattened(record) if not isinstance(value, list)}


def _is_column(value: object) -> TypeGuard[list[object]]:
    return isinstance(value, list) and bool(value) and not any(isinstance(item, list | dict) for item in value)
