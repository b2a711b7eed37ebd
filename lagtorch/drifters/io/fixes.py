"""What the track reader returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lagtorch.drifters.io.units import SECONDS
from lagtorch.errors import LagtorchError

LAYERS = ("background", "wind")
VELOCITY_COLUMNS = tuple(f"{layer}_{component}" for layer in LAYERS for component in "uv")


@dataclass(frozen=True)
class Units:
    """What the times and the positions of a file mean. None stands where the file does not say.

    Attributes:
        seconds: The size of its unit of time. Dates that are written out have none.
        epoch: The instant from which its times count, in seconds since 1970 UTC.
        metres: The size of its unit of length.
        geographic: Whether its positions are longitude and latitude.
        calendar: The model's calendar, such as "noleap", if its times are in one. They then have no `epoch`.
        origin: The instant from which those times count, in seconds since 1970 of that calendar.
    """

    seconds: float | None = None
    epoch: float | None = None
    metres: float | None = None
    geographic: bool = False
    calendar: str | None = None
    origin: float = 0.0

    @property
    def dated(self) -> bool:
        return self.epoch is not None

    @property
    def in_metres(self) -> bool:
        return self.geographic or self.metres is not None

    @property
    def in_seconds(self) -> bool:
        return self.dated or self.seconds is not None

    def to_seconds(self, numbers: np.ndarray) -> np.ndarray:
        """Turn times in the file's own unit into seconds, since 1970 if there is an epoch."""
        return numbers * (self.seconds or 1.0) + (self.epoch or 0.0)

    def seconds_after(self, other: "Units", label: str) -> float:
        """Return what to add to these times so that they count as those of `other` do, in a model's calendar."""
        if self.calendar is None or other.calendar is None:
            return 0.0
        if self.calendar != other.calendar:
            raise LagtorchError(
                f"{label} has the calendar {self.calendar!r}, and other times have {other.calendar!r}. "
                "Convert them to one, for example with xarray's convert_calendar."
            )
        return self.origin - other.origin

    def written(self, seconds: float) -> str:
        """Write a time for a message: as a date, or else in the file's own unit."""
        return iso_times(np.array([seconds]))[0] if self.dated else f"{seconds / (self.seconds or 1):.10g}"

    def __str__(self) -> str:
        places = "longitude and latitude" if self.geographic else "lengths" if self.in_metres else "plain x and y"
        times = "dates" if self.dated else "elapsed times" if self.in_seconds else "plain times"
        return f"{times} with {places}"


@dataclass(frozen=True)
class Fixes:
    """Cleaned fixes, sorted by id and then time. Every track has at least two, at distinct times.

    Attributes:
        table: `id` (text), `time`, `x` and `y`. Time is in seconds wherever its unit is known, and since 1970 UTC if
            `dated`. Positions are longitude in [-180, 180) and latitude if `geographic`, and otherwise metres wherever
            their unit is known. Numbers with no unit are as given. `leg` rises at each new track and wherever the
            drifter left the flow for a while: a step from one leg to the next says nothing about the flow. Any of
            the VELOCITY_COLUMNS follow.
        geographic: Whether x and y are longitude and latitude.
        dated: Whether the times are real dates.
        length_unit: "m" for planar coordinates of known unit.
        time_unit: "s" where the unit is known, which it always is for geographic input.
        dropped: How many rows were left out, by reason.
        notes: What the reader assumed, for the user to check.
        given: The units that the file itself used.
    """

    table: pd.DataFrame
    geographic: bool
    dated: bool
    length_unit: str | None = None
    time_unit: str | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    given: Units = Units()

    @classmethod
    def of(cls, rows: pd.DataFrame, units: Units) -> "Fixes":
        length_unit = "m" if units.metres else None
        return cls(rows, units.geographic, units.dated, length_unit, "s" if units.in_seconds else None, given=units)

    def to_frame(self) -> pd.DataFrame:
        """Return the columns of tracks.csv, from which the reader gets the same fixes again."""
        frame = self.table[["id", "time", "x", "y"]].rename(columns={"x": "lon", "y": "lat"} if self.geographic else {})
        if self.dated:
            frame["time"] = iso_times(frame["time"].to_numpy())
        elif self.time_unit:
            scale = self.given.seconds or 1.0
            frame["time"] = frame["time"] / scale
            frame["time_unit"] = next(name for name, size in SECONDS.items() if size == scale)
        if self.length_unit:
            frame["length_unit"] = self.length_unit
        return frame.join(self.table.filter(VELOCITY_COLUMNS))


@dataclass(frozen=True)
class Points:
    """Times and places at which to evaluate a field, in the units of `Fixes`, and NaN where a row lacks one.

    `table` holds the input's rows as given, in order, and `velocities` those of the VELOCITY_COLUMNS that it has.
    """

    table: pd.DataFrame
    time: np.ndarray
    x: np.ndarray
    y: np.ndarray
    geographic: bool
    dated: bool
    velocities: pd.DataFrame = field(default_factory=pd.DataFrame)


def iso_times(seconds: np.ndarray) -> np.ndarray:
    """Write seconds since 1970 as ISO 8601 UTC text, with only as many decimals as they need."""
    micro = np.rint(np.nan_to_num(seconds) * 1e6).astype(np.int64)
    instants = np.where(np.isnan(seconds), np.datetime64("NaT", "us"), micro.astype("datetime64[us]"))
    if (micro % 1000).any():
        return np.datetime_as_string(instants, unit="us", timezone="UTC")
    return np.datetime_as_string(instants, unit="ms" if (micro % 1_000_000).any() else "s", timezone="UTC")
