"""Where and when the forecasts start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lagtorch.drifters import land
from lagtorch.drifters.io.columns.table import frame_table
from lagtorch.drifters.io.fixes import Points
from lagtorch.drifters.io.values.raw import as_labels
from lagtorch.drifters.model.plane import MAX_DIAMETER
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.paths import Shore
from lagtorch.errors import LagtorchError

_FURTHEST_INLAND = 5e3  # metres
_FURTHEST_AWAY = 20  # times the extent of tracks in x and y
_SAME_PLACE = 0.02  # of the way that a drifter goes in a usual step


@dataclass(frozen=True)
class Starts:
    """P places in the plane, each with its time."""

    ids: list[str]
    time: np.ndarray  # [P]
    position: np.ndarray  # [P, 2]
    track: np.ndarray  # [P] the number of the track if the start is one of its fixes, and otherwise -1

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, rows: np.ndarray) -> "Starts":
        """Take some starts by their indices."""
        return Starts([self.ids[row] for row in rows], self.time[rows], self.position[rows], self.track[rows])

    @classmethod
    def at_fixes(cls, record: DrifterRecord, fixes: np.ndarray) -> "Starts":
        """Start at the fixes with these indices."""
        paths = record.paths
        ids = [record.ids[track] for track in paths.track[fixes]]
        return cls(ids, paths.time[fixes], paths.position[fixes], paths.track[fixes])

    @classmethod
    def at_last_fixes(cls, record: DrifterRecord) -> "Starts":
        """Start at the last fix of each track."""
        return cls.at_fixes(record, np.flatnonzero(np.diff(record.paths.track, append=-1)))

    @classmethod
    def at_points(cls, record: DrifterRecord, points: Points, id_column: str | None) -> "Starts":
        """Start at each row of a user's table. By default its ids are found as those of tracks are."""
        position = record.plane.project(points.x, points.y)
        _refuse_any(~np.isfinite(points.time + points.x + points.y), "has no time or no place. Correct or delete it.")
        _refuse_any(
            np.isnan(position[:, 0]),
            f"is over {MAX_DIAMETER / 1e3:,.0f} km from the tracks. Check the order of longitude and latitude.",
        )
        paths = record.paths
        if not record.fixes.geographic:
            away = np.linalg.norm(position - paths.position.mean(axis=0), axis=1)
            is_far = away > _FURTHEST_AWAY * np.ptp(paths.position, axis=0).max()
            _refuse_any(is_far, f"is over {_FURTHEST_AWAY} times the tracks' extent from them. Check its unit.")
        near = _SAME_PLACE * record.steps.speed * record.steps.median_span
        track = np.full(len(position), -1)
        for row, (time, place) in enumerate(zip(points.time, position, strict=True)):
            fixes = np.flatnonzero(np.abs(paths.time - time) <= 1e-3 * record.steps.median_span)
            distance = np.linalg.norm(paths.position[fixes] - place, axis=1)
            if distance.min(initial=np.inf) <= near:
                track[row] = paths.track[fixes[distance.argmin()]]
        return cls(_ids(points, id_column), points.time, position, track)

    def afloat(self, is_land: Shore | None) -> tuple["Starts", np.ndarray]:
        """Move the starts that are on a beach to the nearest water, and tell how far `[P]` each was moved."""
        position = self.position.copy()
        if is_land is not None:
            radii = np.arange(land.RESOLUTION / 2, _FURTHEST_INLAND, land.RESOLUTION / 2)
            angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
            offsets = np.reshape(radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)]), (-1, 2))
            for row in np.flatnonzero(is_land(position)):
                is_water = ~is_land(position[row] + offsets)
                if is_water.any():
                    position[row] += offsets[is_water.argmax()]
                elif self.track[row] < 0:
                    raise LagtorchError(
                        f"The start {self.ids[row]} is over {_FURTHEST_INLAND / 1e3:g} km inland. Check its place, "
                        "or set shore=false if it lies in a lake or a river."
                    )
        return Starts(self.ids, self.time, position, self.track), np.linalg.norm(position - self.position, axis=1)


def _refuse_any(is_wrong: np.ndarray, fault: str) -> None:
    if is_wrong.any():
        raise LagtorchError(f"Row {is_wrong.argmax() + 1} of the starts {fault}")


def _ids(points: Points, column: str | None) -> list[str]:
    """The table's ids, or else its rows' numbers. An id that is repeated gets a number added, as in `a/2`."""
    table = frame_table(points.table, "start")
    column = table.named(column, "id")[0] if column else table.best(table.id_rank, "id")
    given = [""] * len(points.time) if column is None else as_labels(table.cells[column])
    ids = pd.Series([name or str(row) for row, name in enumerate(given, 1)])
    while ids.duplicated().any():
        ids = ids.where(~ids.duplicated(keep=False), ids + "/" + (ids.groupby(ids).cumcount() + 1).astype(str))
    return ids.tolist()
