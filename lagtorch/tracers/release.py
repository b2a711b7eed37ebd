"""Where tracers start, and when each is replaced by a new one."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from lagtorch.errors import LagtorchError
from lagtorch.kernels.noise import normal
from lagtorch.tracers.tracks import as_numbers

PATTERNS = ("uniform", "cluster", "line")
CLUSTER_SPREAD = 0.25

ReleaseSetting = str | PathLike[str] | Mapping[str, ArrayLike] | ArrayLike


class Release:
    """The places at which tracers are put into the flow.

    Args:
        setting: `uniform` over the square; a Gaussian `cluster` at its centre; at random along the `line` y = pi; or
            a table of `x` and `y`, as the path of a CSV file, as named columns, or as pairs.
        tracers: How many tracers there are. They take a table's first rows, and their successors take random rows.
    """

    def __init__(self, setting: ReleaseSetting, tracers: int) -> None:
        self.tracers = tracers
        self.pattern = setting if isinstance(setting, str) and setting in PATTERNS else None
        self.table = None if self.pattern else _checked_table(setting, tracers)

    def places(self, key: np.uint64, generation: int) -> np.ndarray:
        """Give each column's starting place, `[L, 2]`. The first tracers are generation 0, their successors 1."""
        draws = normal(key, generation, generation + 1, 2 * self.tracers).astype(float).reshape(-1, 2)
        if self.table is not None:
            rows = (ndtr(draws[:, 0]) * len(self.table)).astype(int) if generation else np.arange(self.tracers)
            return self.table[rows]
        if self.pattern == "cluster":
            return math.pi + CLUSTER_SPREAD * draws
        places = math.tau * ndtr(draws)
        if self.pattern == "line":
            places[:, 1] = math.pi
        return places


def draw_generations(key: np.uint64, tracers: int, rows: int, lifetime: float) -> np.ndarray:
    """Draw exponential lives. A tracer is last seen at the fix before its end, and its successor at the fix after.

    Args:
        key: The stream to draw from.
        tracers: The number of columns, L.
        rows: The number of times with a fix, T.
        lifetime: The mean life, counted in intervals between fixes.

    Returns:
        For each fix, how many tracers its column has had before, `[T, L]`.
    """
    births = np.zeros((rows + 1, tracers), np.int32)  # the last row takes those that come too late
    reached = np.zeros(tracers, int)
    generation = 0
    while reached.min() < rows:
        lives = -lifetime * np.log(ndtr(normal(key, generation, generation + 1, tracers)[0].astype(float)))
        reached += np.ceil(lives.clip(1, rows)).astype(int)
        births[reached.clip(max=rows), np.arange(tracers)] = 1
        generation += 1
    return births[:rows].cumsum(0, dtype=np.int32)


def _checked_table(setting: ReleaseSetting, tracers: int) -> np.ndarray:
    table = _read_table(setting)
    if table.ndim != 2 or table.shape[1] != 2:
        raise LagtorchError(f"release must be {', '.join(PATTERNS)} or a table of x and y, not {setting!r}.")
    outside = np.flatnonzero(~((table >= 0) & (table <= math.tau)).all(1))
    if len(outside):
        x, y = table[outside[0]]
        raise LagtorchError(
            f"Place {outside[0] + 1} of the release table, ({x:g}, {y:g}), is outside the square from 0 to 2 pi."
        )
    if len(table) < tracers:
        raise LagtorchError(
            f"The release table has {len(table)} places, and there are {tracers} tracers. Set tracers={len(table)}."
        )
    return table


def _read_table(setting: ReleaseSetting) -> np.ndarray:
    if isinstance(setting, str | PathLike):
        return _read_file(setting)
    if not hasattr(setting, "keys"):  # a dict and a DataFrame both name their columns so
        return as_numbers("release", setting).numpy().copy()
    if "x" not in setting or "y" not in setting:  # type: ignore[operator]
        raise LagtorchError("The release table needs the columns x and y.")
    return as_numbers("release", [setting["x"], setting["y"]]).numpy().T.copy()  # type: ignore[index, arg-type]


def _read_file(path: str | PathLike[str]) -> np.ndarray:
    from lagtorch.tables.read import read_table

    file = Path(path).expanduser()
    if not file.is_file():
        raise LagtorchError(f"release must be {', '.join(PATTERNS)} or a table of x and y. There is no file {path}.")
    table = read_table(file, known=lambda name: name.strip().lower() in ("x", "y"))
    columns = {name.strip().lower(): name for name in table.cells.columns}
    if "x" not in columns or "y" not in columns:
        raise LagtorchError(f"The release table {path} needs the columns x and y.")
    return np.stack([table.numbers(columns["x"]), table.numbers(columns["y"])], 1)
