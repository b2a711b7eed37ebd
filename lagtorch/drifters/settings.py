"""What to estimate from a set of tracks. The settings, with their defaults, are the keys of conf/assimilate.yaml."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from lagtorch import catalog
from lagtorch.drifters.io.fixes import LAYERS, Fixes
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import (
    LagtorchError,
    require_choice,
    require_count,
    require_flag,
    require_number,
    require_positive,
    unknown_name,
)

if TYPE_CHECKING:
    from lagtorch.drifters.gridded.field import FieldSource

MAX_GRID = 1024

Duration = float | str | timedelta | None
Options = Mapping[str, object]


@dataclass(frozen=True)
class FieldSettings:
    """The settings that are not about reading, checked. docs/drifters.md describes each of them."""

    estimate: str
    grid: int
    grid_type: str
    time_step: Duration
    holdout: float
    seed: int
    max_gap: Duration
    min_step: Duration
    medium: str
    coast: bool
    threads: int | str
    dry_run: bool
    background: "FieldSource | None"
    background_variables: Sequence[str] | None
    background_depth: float | None
    wind: "FieldSource | None"
    wind_variables: Sequence[str] | None
    flow: object
    flow_options: Options | None
    tracer_noise: float | None
    fix_error: float | None
    filter: object
    filter_options: Options | None

    def __post_init__(self) -> None:
        require_choice("estimate", self.estimate, ("smoother", "filter"))
        require_choice("grid_type", self.grid_type, ("plane", "lonlat"))
        require_choice("medium", self.medium, ("sea_water", "sea_ice"))
        require_count("grid", self.grid, minimum=2)
        require_count("seed", self.seed, minimum=0)
        require_flag("coast", self.coast)
        require_flag("dry_run", self.dry_run)
        if self.grid > MAX_GRID:
            raise LagtorchError(f"grid may be at most {MAX_GRID} points a side, not {self.grid}.")
        if not 0 <= require_number("holdout", self.holdout) < 1:
            raise LagtorchError(f"holdout is a share of the tracks, at least 0 and below 1, not {self.holdout!r}.")
        _parse_duration("time_step", self.time_step)
        _parse_duration("min_step", self.min_step)
        _parse_duration("max_gap", self.max_gap)
        self._check_named_flow()
        self._check_layers()

    def layers(self) -> tuple[str, ...]:
        """Name those of the background and the wind that may be used: from a field, or else from columns."""
        return () if self.flow is not None else tuple(name for name in LAYERS if not is_off(vars(self)[name]))

    def column_layers(self) -> tuple[str, ...]:
        """Name those of the `layers` that have no field."""
        return tuple(name for name in self.layers() if vars(self)[name] is None)

    def _check_layers(self) -> None:
        values = vars(self)
        for name in ("background_variables", "background_depth", "wind_variables"):
            layer = name.partition("_")[0]
            if values[name] is not None and values[layer] is None:
                raise LagtorchError(f"{name} needs a gridded field, as in {layer}=model.nc.")
        for name in LAYERS:
            if self.flow is not None and values[name] is not None and not is_off(values[name]):
                raise LagtorchError(f"{name} goes with a flow that is learned from the tracks. Leave out flow.")

    def _check_named_flow(self) -> None:
        if self.tracer_noise is not None:
            require_positive("tracer_noise", self.tracer_noise)
        if self.fix_error is not None:
            require_positive("fix_error", self.fix_error, or_zero=True)
        values = vars(self)
        for name in ("flow_options", "filter_options"):
            if not isinstance(values[name], Mapping | None):
                raise LagtorchError(f"{name} holds named options, as in filter_options.members=100.")
        for name in ("filter", "filter_options", "flow_options", "tracer_noise", "fix_error"):
            if self.flow is None and values[name]:
                raise LagtorchError(f"{name} needs a named flow, as in flow=regime2. Without one, all is learned.")

    def changes(self) -> str:
        """Write the plain settings that differ from the defaults, as they would be typed."""
        plain = {key: value for key, value in vars(self).items() if isinstance(value, str | int | float)}
        return " ".join(f"{key}={value}" for key, value in plain.items() if value != _defaults()[key])


def is_off(source: object) -> bool:
    """Whether the setting `background` or `wind` says to use none, even if the tracks have its columns."""
    return source is False or (isinstance(source, str) and source.lower() in ("none", "false"))


def read_settings(options: Options) -> tuple[ReadOptions, FieldSettings]:
    """Lay some settings over those of conf/assimilate.yaml, and check them.

    Args:
        options: Any keys of that file but `tracks`, `points` and `out`.

    Returns:
        The settings for reading the tracks, and those for estimating the field.
    """
    reading, estimating = ([field.name for field in fields(kind)] for kind in (ReadOptions, FieldSettings))
    for name in options:
        if name not in reading + estimating:
            raise unknown_name("setting", name, ["points", *estimating, *reading])
    values = {**_defaults(), **options}
    return (
        ReadOptions(**{name: values[name] for name in reading}),  # type: ignore[arg-type]
        FieldSettings(**{name: values[name] for name in estimating}),  # type: ignore[arg-type]
    )


def in_time_unit(name: str, value: Duration, fixes: Fixes) -> float | None:
    """Convert the setting `name` to the time unit of the fixes. A bare number has the file's unit, or is seconds."""
    duration = _parse_duration(name, value)
    if isinstance(duration, timedelta):
        if not fixes.time_unit:
            raise LagtorchError(f"The tracks' times have no unit, so {name} must be a plain number.")
        return duration.total_seconds()
    return duration if duration is None or fixes.dated else duration * (fixes.given.seconds or 1.0)


@cache
def _defaults() -> Options:
    return catalog.built_in().flat("assimilate", [], ())


def _parse_duration(name: str, value: Duration) -> float | timedelta | None:
    if value is None:
        return None
    if not isinstance(value, str | timedelta):
        require_positive(name, value)
        return float(value)
    try:
        if isinstance(value, str) and not value.strip()[-1:].isalpha() and ":" not in value:
            return _parse_duration(name, float(value))  # pandas would take it for nanoseconds
        duration = pd.Timedelta(value[:-1] + "D" if isinstance(value, str) and value.endswith("d") else value)
    except (ValueError, OverflowError):
        duration = pd.NaT
    if not duration > pd.Timedelta(0):
        raise LagtorchError(f"{name} must be a positive number or a time such as 30min, 6h or 1d, not {value!r}.")
    return duration
