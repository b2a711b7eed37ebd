"""xarray Datasets of trajectories, unrolled into a table with one row for each fix."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.find import id_rank
from lagtorch.drifters.io.columns.flags import is_flag
from lagtorch.drifters.io.columns.positions import axis_rank, position_names
from lagtorch.drifters.io.columns.raw import as_labels, repeated
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.columns.times import time_rank
from lagtorch.drifters.io.formats.layouts import Indices, Variables, find_indices, trajectory_dimension
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.fills import is_fill
from lagtorch.errors import LagtorchError

if TYPE_CHECKING:
    import xarray

_SECONDS_SINCE_1970 = "seconds since 1970-01-01"


def dataset_table(dataset: "xarray.Dataset", label: str, options: ReadOptions) -> TrackTable:
    """Make a table of a dataset's id, time, position and flags. Padding gives no rows."""
    import xarray

    # xarray cannot decode the column types that only pandas has.
    foreign = {name: v for name, v in dataset.data_vars.items() if not isinstance(v.dtype, np.dtype)}
    dataset = dataset.assign({name: (v.dims, np.asarray(v), v.attrs) for name, v in foreign.items()})
    dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    attributes = {name: _attributes(variable) for name, variable in variables.items()}
    table = TrackTable(label, pd.DataFrame(), list(variables), attributes=attributes, row_word="element")
    found = position_names(replace(table, header=_without_small_positions(table, variables)), options)
    x = found.x[0]
    y = found.y[0]
    require_within_limit(label, variables[x].size, "array cells" if variables[x].ndim > 1 else "rows")
    is_placed = ~_is_absent(variables[x].values)
    beside_x = [name for name, variable in variables.items() if variable.dims == variables[x].dims]
    is_split = y not in beside_x or all(time_rank(table, name) is None for name in beside_x)
    indices = find_indices(variables, x, is_split, is_placed, label)
    along = [name for name, variable in variables.items() if set(variable.dims) <= set(indices)]
    time = _time_name(table, variables, indices, x, options)
    if y not in along or time not in along or variables[y].size != variables[x].size or not 0 < variables[x].ndim < 3:
        shapes = ", ".join(f"{name}{variables[name].dims}" for name in (x, y, time))
        raise LagtorchError(
            f"{label} does not hold trajectories: {shapes}. Positions need the dimensions (trajectory, obs) or (obs); "
            "other variables can be named with columns.x=, columns.y=, columns.time=."
        )

    is_placed = is_placed | ~_is_absent(_spread(variables[y], indices))
    if "opendrift_class" in dataset.attrs and "status" in along:  # it is negative before a particle's release
        is_placed &= _spread(variables["status"], indices) >= 0
    is_used = _is_used(is_placed, variables[time], indices)
    rows = np.flatnonzero(is_used)
    require_within_limit(label, len(rows), "rows")
    at_fixes = {dim: np.broadcast_to(index, is_used.shape)[is_used] for dim, index in indices.items()}

    tracks = trajectory_dimension(variables, indices, x, time)
    id_name = _id_name(table, variables, along, tracks, options)
    beside_time = [name for name in along if variables[name].dims == variables[time].dims]
    fix_times = [name for name in beside_time if names.is_time_of_fix(name) and time_rank(table, name) is not None]
    wanted = [time, x, y, *fix_times, *filter(is_flag, along), *_chosen(table, options, along), id_name]
    cells = {name: _cells(_spread(variables[name], at_fixes), len(rows)) for name in wanted if name}
    if id_name is None and tracks is not None and dataset.sizes[tracks] > 1:
        id_name = tracks
        cells[tracks] = at_fixes[tracks]
    elif id_name is None and is_split and str(dataset.attrs.get("platform_code", "")).strip():
        id_name = "platform_code"
        cells[id_name] = repeated(str(dataset.attrs[id_name]), len(rows))
    if id_name is not None:
        attributes[id_name] = {"cf_role": "trajectory_id"}
    # A model numbers its particles from 0 or 1, along their dimension or, if ragged by time, in each row.
    is_numbered = id_name is not None and (id_name == tracks or is_split) and np.isin(cells[id_name], (0, 1)).any()
    return replace(
        table,
        cells=pd.DataFrame(cells).set_axis(rows),
        header=list(cells),
        file_attributes={str(key): str(value) for key, value in dataset.attrs.items()},
        has_local_ids=bool(is_numbered),
        empty_tracks=0 if tracks is None else dataset.sizes[tracks] - len(np.unique(at_fixes[tracks])),
    )


def _attributes(variable: "xarray.Variable") -> dict[str, str]:
    """Return a variable's attributes as text. Times that were decoded get the unit that `_cells` gives them."""
    attributes = {str(key): " ".join(map(str, np.ravel(value))).strip() for key, value in variable.attrs.items()}
    if variable.dtype.kind == "M":
        attributes["units"] = "UTC"
    elif variable.dtype.kind == "O" and variable.size:
        first = variable[(0,) * variable.ndim].values.item()
        if _is_cftime(first):
            attributes |= {"units": _SECONDS_SINCE_1970, "calendar": first.calendar}
    return attributes


def _is_cftime(value: object) -> bool:
    return type(value).__module__.startswith("cftime")


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    values = np.broadcast_to(values, count)
    if count and _is_cftime(values[0]):
        import cftime

        return np.asarray(cftime.date2num(values, _SECONDS_SINCE_1970, values[0].calendar))
    return as_labels(values) if values.dtype.kind in "SUOT" else values.astype(values.dtype.newbyteorder("="))


def _without_small_positions(table: TrackTable, variables: Variables) -> list[str]:
    """List the variables, less the positions that are smaller than others, such as each trajectory's first."""
    small: set[str] = set()
    for axis in names.AXES:
        sizes = {name: variables[name].size for name in variables if axis_rank(table, axis, name) is not None}
        small |= {name for name, size in sizes.items() if size < max(sizes.values())}
    return [name for name in variables if name not in small]


def _time_name(table: TrackTable, variables: Variables, indices: Indices, x: str, options: ReadOptions) -> str:
    if "time" in options.columns:
        return table.named(str(options.columns["time"]), "time")[0]
    related = [name for name, variable in variables.items() if set(variable.dims) & set(indices)]
    at_each_fix = [name for name in related if set(variables[name].dims) & set(variables[x].dims)]
    rank = partial(time_rank, table)
    name = table.best(rank, "time", at_each_fix)
    if name is None or names.time_rank(name) is None:  # in a file that is ragged by time, this may be an age
        name = table.best(rank, "time", [other for other in related if names.time_rank(other) is not None]) or name
    if name is None:
        raise LagtorchError(
            f"{table.name} has no time along the dimensions of {x!r}, so it seems to hold a grid or fixed stations "
            "and not trajectories. If it does hold them, name the time with columns.time=."
        )
    return name


def _chosen(table: TrackTable, options: ReadOptions, along: list[str]) -> list[str]:
    """List the variables that the settings name."""
    chosen = []
    for role, wanted in options.columns.items():
        for name in [] if wanted in ("file", "none") else table.named(str(wanted), role):
            if name not in along:
                raise LagtorchError(f"{table.name}: {name!r} (columns.{role}) has no value for each trajectory or fix.")
            chosen.append(name)
    return chosen


def _id_name(
    table: TrackTable, variables: Variables, along: list[str], tracks: str | None, options: ReadOptions
) -> str | None:
    if "id" in options.columns:
        return next(iter(table.lookup(str(options.columns["id"])) or []), None)

    def rank(name: str) -> int | None:
        usual = id_rank(table, name)
        if usual == -1:
            return usual
        # Once the layout tells trajectories apart, a variable serves only if it gives each its own name.
        if tracks is not None and (variables[name].dims != (tracks,) or not pd.Index(variables[name].values).is_unique):
            return None
        return 9 if name == tracks else usual if usual is not None and usual <= names.WEAK_ID_RANK else None

    return table.best(rank, "id", along)


def _spread(variable: "xarray.Variable", indices: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a variable's value at each of the elements that `indices` describe."""
    return np.asarray(variable.values[tuple(indices[str(dim)] for dim in variable.dims)])


def _is_used(is_placed: np.ndarray, time: "xarray.Variable", indices: Indices) -> np.ndarray:
    """Mark the elements that are not padding. Under a shared clock, tracks start and end at will."""
    if time.ndim == is_placed.ndim:
        is_used = is_placed | ~_is_absent(_spread(time, indices))
    else:
        axis = list(indices).index(str(time.dims[0]))
        has_started = np.logical_or.accumulate(is_placed, axis)
        is_used = has_started & np.flip(np.logical_or.accumulate(np.flip(is_placed, axis), axis), axis)
    for index in indices.values():
        is_used &= index >= 0
    return is_used


def _is_absent(values: np.ndarray) -> np.ndarray:
    return pd.isna(values) | is_fill(values.astype(float)) if values.dtype.kind in "iuf" else pd.isna(values)
