"""xarray Datasets of trajectories, unrolled into a table with one row for each fix."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.depth import is_cycle_number
from lagtorch.drifters.io.columns.flags import is_flag
from lagtorch.drifters.io.columns.positions import position_names
from lagtorch.drifters.io.columns.table import DECLARED_ID_RANK, TrackTable
from lagtorch.drifters.io.columns.velocities import velocity_name
from lagtorch.drifters.io.formats.layouts import DatasetLayout, Indices, Variables, find_indices, is_absent, spread
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.raw import as_labels
from lagtorch.errors import LagtorchError

if TYPE_CHECKING:
    import xarray

_SECONDS_SINCE_1970 = "seconds since 1970-01-01"
_VALID = ("valid_range", "valid_min", "valid_max")


def dataset_table(dataset: "xarray.Dataset", label: str, options: ReadOptions) -> TrackTable:
    """Make a table of a dataset's id, time, position and flags. Padding gives no rows."""
    variables = _decoded_variables(dataset)
    attributes = {name: _attributes(variable) for name, variable in variables.items()}
    file_attributes = {str(key): str(value).strip() for key, value in dataset.attrs.items()}
    table = TrackTable(label, pd.DataFrame(), list(variables), attributes=attributes, file_attributes=file_attributes)
    layout = _find_layout(table, variables, options)

    is_used = _is_used(layout, "opendrift_class" in file_attributes)
    rows = np.flatnonzero(is_used)
    require_within_limit(label, len(rows), "rows")
    at_fixes = {dim: np.broadcast_to(index, is_used.shape)[is_used] for dim, index in layout.indices.items()}
    tracks = layout.trajectory_dimension()
    id_name = _id_name(table, layout, options)
    wanted = [layout.time, layout.x, layout.y, *_other_names(table, layout, options), id_name]
    cells = {name: _cells(spread(variables[name], at_fixes), len(rows)) for name in wanted if name}

    if id_name is None and tracks is not None and dataset.sizes[tracks] > 1:
        id_name = tracks
        cells[tracks] = at_fixes[tracks]
    elif id_name is None and layout.has_time_apart and file_attributes.get("platform_code"):
        id_name = "platform_code"
        cells[id_name] = np.full(len(rows), file_attributes[id_name], dtype=object)
    is_numbered = False
    if id_name is not None:
        attributes[id_name] = {"cf_role": "trajectory_id"}
        # A model numbers its particles from 0 or 1, along their dimension or, if ragged by time, in each row.
        counts_from_start = not {"0", "1"}.isdisjoint(as_labels(pd.unique(cells[id_name])))
        is_numbered = counts_from_start and (id_name == tracks or layout.has_time_apart)
    if tracks is not None:
        table.dropped["empty_track"] = dataset.sizes[tracks] - len(np.unique(at_fixes[tracks]))
    frame = pd.DataFrame(cells).set_axis(rows)
    return replace(table, cells=frame, header=list(cells), row_word="element", has_local_ids=is_numbered)


def _decoded_variables(dataset: "xarray.Dataset") -> Variables:
    """Apply fill values and scale factors. Times stay as they are, except that cftime's dates become numbers."""
    import xarray

    # xarray cannot decode the column types that only pandas has.
    foreign = {name: v for name, v in dataset.data_vars.items() if not isinstance(v.dtype, np.dtype)}
    dataset = dataset.assign({name: (v.dims, np.asarray(v), v.attrs) for name, v in foreign.items()})
    dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    for name, variable in variables.items():
        if (
            variable.dtype.kind in "MO"
            and "units" in variable.encoding
            and not variable.attrs.keys().isdisjoint(_VALID)
        ):
            variables[name] = xarray.coders.CFDatetimeCoder().encode(variable)  # the range is in the file's unit
            continue
        first = variable[(0,) * variable.ndim].values.item() if variable.dtype.kind == "O" and variable.size else None
        if first is not None and type(first).__module__.startswith("cftime"):
            import cftime

            seconds = cftime.date2num(variable.values, _SECONDS_SINCE_1970, first.calendar)
            attributes = variable.attrs | {"units": _SECONDS_SINCE_1970, "calendar": first.calendar}
            variables[name] = xarray.Variable(variable.dims, seconds, attributes)
    return variables


def _find_layout(table: TrackTable, variables: Variables, options: ReadOptions) -> DatasetLayout:
    """Find the position, then the dimensions that are tied to it, and then the time along those."""
    found = position_names(replace(table, header=_without_small_positions(table, variables)), options)
    x = found.x[0]
    y = found.y[0]
    require_within_limit(table.name, variables[x].size, "array cells" if variables[x].ndim > 1 else "rows")
    beside_x = [name for name, variable in variables.items() if variable.dims == variables[x].dims]
    is_split = y not in beside_x or set(beside_x).isdisjoint(table.time_names())
    indices = find_indices(variables, x, is_split, table.name)
    layout = DatasetLayout(variables, indices, x, y, _time_name(table, variables, indices, x, options))
    fit_together = {y, layout.time} <= set(layout.along) and variables[y].size == variables[x].size
    if not fit_together or variables[x].ndim > 2 or not variables[layout.time].ndim:
        shapes = ", ".join(f"{name}{variables[name].dims}" for name in (x, y, layout.time))
        raise LagtorchError(
            f"{table.name} does not hold trajectories: {shapes}. Positions need the dimensions (trajectory, obs) or "
            "(obs); other variables can be named with columns.x=, columns.y=, columns.time=."
        )
    return layout


def _attributes(variable: "xarray.Variable") -> dict[str, str]:
    """Return a variable's attributes as text. Times that xarray has decoded are in UTC."""
    given = variable.attrs | _unpacked_range(variable)
    attributes = {str(key): " ".join(map(str, np.ravel(value))).strip() for key, value in given.items()}
    return attributes | {"units": "UTC"} if variable.dtype.kind == "M" else attributes


def _unpacked_range(variable: "xarray.Variable") -> dict[str, np.ndarray]:
    """Scale a valid range that is given in packed integers. xarray scales the values, and leaves their range."""
    if not {"scale_factor", "add_offset"} & variable.encoding.keys():
        return {}
    scale = float(variable.encoding.get("scale_factor", 1))
    offset = float(variable.encoding.get("add_offset", 0))
    margins = dict(zip(_VALID, ([-0.5, 0.5], -0.5, 0.5), strict=True))  # so that rounding loses no value at an end
    ends = {key: np.asarray(variable.attrs[key]) for key in _VALID if key in variable.attrs}
    return {key: (end + margins[key]) * scale + offset for key, end in ends.items() if end.dtype.kind in "iu"}


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    """Make `count` cells that pandas can hold: text, or numbers in this machine's byte order."""
    values = np.broadcast_to(values, count)
    return as_labels(values) if values.dtype.kind in "SUOT" else values.astype(values.dtype.newbyteorder("="))


def _without_small_positions(table: TrackTable, variables: Variables) -> list[str]:
    """List the variables, less the positions that are smaller than others, such as each trajectory's first."""
    small: set[str] = set()
    for axis in names.AXES:
        sizes = {name: variables[name].size for name in table.axis_names(axis)}
        small |= {name for name, size in sizes.items() if size < max(sizes.values())}
    return [name for name in variables if name not in small]


def _time_name(table: TrackTable, variables: Variables, indices: Indices, x: str, options: ReadOptions) -> str:
    """Find the time along the dimensions of the positions, or else along those that are tied to them."""
    if "time" in options.columns:
        return table.named(str(options.columns["time"]), "time")[0]
    related = [name for name, variable in variables.items() if set(variable.dims) & set(indices)]
    at_each_fix = [name for name in related if set(variables[name].dims) & set(variables[x].dims)]
    name = table.best(table.time_rank, "time", at_each_fix)
    if name is None or names.time_rank(name) is None:  # in a file that is ragged by time, this may be an age
        name = (
            table.best(table.time_rank, "time", [other for other in related if names.time_rank(other) is not None])
            or name
        )
    if name is None:
        raise LagtorchError(
            f"{table.name} has no time along the dimensions of {x!r}, so it seems to hold a grid or fixed stations "
            "and not trajectories. If it does hold them, name the time with columns.time=."
        )
    return name


def _other_names(table: TrackTable, layout: DatasetLayout, options: ReadOptions) -> list[str]:
    """List what else bears on the fixes, such as flags and other times, and the variables that the settings name."""
    beside_time = [name for name in layout.along if layout.variables[name].dims == layout.variables[layout.time].dims]
    others = [name for name in beside_time if names.is_time_of_fix(name) and table.time_rank(name) is not None]
    others += [name for name in layout.along if is_flag(table, name) or names.is_drogue_date(name)]
    others += filter(is_cycle_number, layout.along)
    others += filter(velocity_name, layout.along)
    for role, wanted in options.columns.items():
        if str(wanted)[:1].isdigit() and wanted not in table.header:
            raise LagtorchError(f"{table.name} has variables, which have no numbers. Give columns.{role} a name.")
        for name in [] if wanted in ("file", "none") else table.named(str(wanted), role):
            if name not in layout.along:
                raise LagtorchError(f"{table.name}: {name!r} (columns.{role}) has no value for each trajectory or fix.")
            others.append(name)
    return others


def _id_name(table: TrackTable, layout: DatasetLayout, options: ReadOptions) -> str | None:
    """Find the variable that names the trajectories, if there is one."""
    if "id" in options.columns:
        return next(iter(table.lookup(str(options.columns["id"])) or []), None)
    tracks = layout.trajectory_dimension()

    def rank(name: str) -> int | None:
        variable = layout.variables[name]
        usual = table.id_rank(name)
        if usual == DECLARED_ID_RANK:
            return usual
        # Once the layout tells trajectories apart, a variable serves only if it gives each its own name.
        if tracks is not None and (variable.dims != (tracks,) or not pd.Index(variable.values).is_unique):
            return None
        if name == tracks:
            return names.WEAK_ID_RANK + 1
        return usual if usual is not None and usual <= names.WEAK_ID_RANK else None

    return table.best(rank, "id", layout.along)


def _is_used(layout: DatasetLayout, is_opendrift: bool) -> np.ndarray:
    """Mark the elements that are not padding. If tracks share their times, padding lies before and after each."""
    is_placed = ~(is_absent(layout.values(layout.x)) & is_absent(layout.values(layout.y)))
    if is_opendrift and "status" in layout.along:  # it is negative before a particle's release
        is_placed &= layout.values("status") >= 0
    time = layout.variables[layout.time]
    if time.ndim == is_placed.ndim:
        is_used = is_placed | ~is_absent(layout.values(layout.time))
    else:
        axis = list(layout.indices).index(str(time.dims[0]))
        has_started = np.logical_or.accumulate(is_placed, axis)
        is_used = has_started & np.flip(np.logical_or.accumulate(np.flip(is_placed, axis), axis), axis)
    for index in layout.indices.values():
        is_used &= index >= 0
    return is_used
