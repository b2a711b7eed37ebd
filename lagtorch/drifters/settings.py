"""What to estimate from a set of tracks. Each setting is also a key of `python -m lagtorch.assimilate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import pandas as pd

from lagtorch.drifters.io.fixes import Fixes
from lagtorch.errors import LagtorchError, require_choice, require_count, require_flag, require_number, require_positive

MAX_GRID = 1024
_DURATIONS = ("time_step", "min_step", "max_gap")

Duration = float | str | timedelta | None


@dataclass(frozen=True)
class FieldSettings:
    """docs/drifters.md describes each of these."""

    flow: Any = None
    flow_options: Mapping[str, Any] | None = None
    tracer_noise: float | None = None
    filter: Any = None
    filter_options: Mapping[str, Any] | None = None
    estimate: str = "smoother"
    grid: int = 64
    time_step: Duration = None
    min_step: Duration = None
    max_gap: Duration = None
    holdout: float = 0.2
    seed: int = 0
    medium: str = "sea_water"
    threads: int | str = "auto"
    dry_run: bool = False

    def __post_init__(self) -> None:
        require_choice("estimate", self.estimate, ("smoother", "filter"))
        require_choice("medium", self.medium, ("sea_water", "sea_ice"))
        require_count("grid", self.grid, minimum=2)
        require_count("seed", self.seed, minimum=0)
        require_flag("dry_run", self.dry_run)
        if self.grid > MAX_GRID:
            raise LagtorchError(f"grid may be at most {MAX_GRID} points a side, not {self.grid}.")
        if not 0 <= require_number("holdout", self.holdout) < 1:
            raise LagtorchError(f"holdout is a share of the tracks, at least 0 and below 1, not {self.holdout!r}.")
        if self.tracer_noise is not None:
            require_positive("tracer_noise", self.tracer_noise)
        for name in ("flow_options", "filter_options"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise LagtorchError(f"{name} holds named options, as in filter_options.members=100.")
        for name in ("filter", "filter_options", "flow_options", "tracer_noise"):
            if self.flow is None and getattr(self, name):
                raise LagtorchError(f"{name} needs a named flow, as in flow=regime2. Without one, all is learned.")
        for name in _DURATIONS:
            _parse_duration(name, getattr(self, name))

    def duration(self, name: str, fixes: Fixes) -> float | None:
        """The setting of that name in the time unit of the fixes. A bare number has the file's unit, or is seconds."""
        value = _parse_duration(name, getattr(self, name))
        if isinstance(value, timedelta):
            if not fixes.time_unit:
                raise LagtorchError(f"The tracks' times have no unit, so {name} must be a plain number.")
            return value.total_seconds()
        return value if value is None or fixes.dated else value * (fixes.given.seconds or 1.0)


def _parse_duration(name: str, value: Any) -> float | timedelta | None:
    if value is None:
        return None
    if not isinstance(value, str | timedelta):
        require_positive(name, value)
        return float(value)
    try:
        if isinstance(value, str) and not value.strip()[-1:].isalpha() and ":" not in value:
            return _parse_duration(name, float(value))  # pandas would take it for nanoseconds
        span = pd.Timedelta(value[:-1] + "D" if isinstance(value, str) and value.endswith("d") else value)
    except (ValueError, OverflowError):
        span = pd.NaT
    if not span > pd.Timedelta(0):
        raise LagtorchError(f"{name} must be a positive number or a span such as 30min, 6h or 1d, not {value!r}.")
    return span
