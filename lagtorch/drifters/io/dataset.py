"""Fixes from an xarray Dataset, in any of the trajectory layouts of the CF conventions (chapter 9)."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagtorch.drifters.io import names
from lagtorch.drifters.io.columns import Column, Columns, repeated, text_ids
from lagtorch.drifters.io.fills import is_fill
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.positions import is_geographic
from lagtorch.errors import LagtorchError

if TYPE_CHECKING:
    import xarray

_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
}
_DEGREES = {"longitude": re.compile(r"degrees?_?e(ast)?"), "latitude": re.compile(r"degrees?_?n(orth)?")}


class DatasetReader:
    """Finds a dataset's time and positions, and works out which trajectory each element belongs to."""

    def __init__(self, dataset: "xarray.Dataset", label: str, options: ReadOptions) -> None:
        import xarray

        self.dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords=False)
        self.label, self.options = label, options
        self.variables = {str(name): variable for name, variable in self.dataset.variables.items()}
        self.x, self.y, self.by_name = self._position_names()
        self.dims = self.variables[self.x].dims
        self.time = self._time_name()
        self._require_trajectories()

    def columns(self, default_id: str, several_files: bool = False) -> Columns:
        require_within_limit(self.label, self.variables[self.x].size, "array cells" if len(self.dims) == 2 else "rows")
        x, y = self._flat(self.x), self._flat(self.y)
        placed = ~(_absent(x) & _absent(y)) & self._seeded()
        time = self._flat(self.time)
        ids, track, has_ids = self._tracks(default_id, several_files)
        used = (track >= 0) & (placed | self._should_be_placed(placed, time))
        rows = np.flatnonzero(used)
        require_within_limit(self.label, len(rows), "rows")
        x_column, y_column = (self._column(name, values[rows]) for name, values in ((self.x, x), (self.y, y)))
        return Columns(
            ids[track[rows]],
            self._column(self.time, time[rows]),
            x_column,
            y_column,
            is_geographic(self.by_name and not self._is_flat_mesh(), x_column, self.options),
            files=repeated(self.label, len(rows)),
            rows=rows,
            row_word="element",
            has_ids=has_ids,
            empty_tracks=int((np.bincount(track[rows], minlength=len(ids)) == 0).sum()),
        )

    def _attribute(self, name: str, key: str) -> str:
        return str(self.variables[name].attrs.get(key, "")).strip()

    def _named(self, role: str) -> str:
        return names.named(list(self.variables), self.options.columns[role], role, self.label)

    def _is_flat_mesh(self) -> bool:
        """Parcels calls its coordinates lon and lat also where they are metres."""
        return self.dataset.attrs.get("parcels_mesh") == "flat" and self.options.coordinates != "geographic"

    def _position_names(self) -> tuple[str, str, bool]:
        chosen = {role: self._named(role) for role in ("x", "y") if role in self.options.columns}
        planar = self.options.coordinates == "planar"
        for axes in [("x", "y")] * planar + [("longitude", "latitude")]:
            if not chosen and all(marked := [self._marked(axis, role) for axis, role in zip(axes, "xy", strict=True)]):
                return str(marked[0]), str(marked[1]), axes[0] == "longitude"
        if not chosen and not any(names.axis_rank("longitude")(name) is not None for name in self.variables):
            chosen = {role: name for role in ("x", "y") if (name := self._marked(role, role))}
        return names.position_names(list(self.variables), chosen, planar, self.label)

    def _marked(self, axis: str, role: str) -> str | None:
        """The variable whose attributes or name make it this axis, among the largest: not a trajectory's first fix."""

        def rank(name: str) -> int | None:
            usual = names.axis_rank(axis)(name)
            if self._attribute(name, "standard_name") == _STANDARD_NAMES[axis]:
                return 3 if usual is None else usual
            in_degrees = axis in _DEGREES and _DEGREES[axis].fullmatch(self._attribute(name, "units").lower())
            return usual + 4 if usual is not None else 8 if in_degrees else None

        sizes = {name: variable.size for name, variable in self.variables.items() if rank(name) is not None}
        return names.best([name for name in sizes if sizes[name] == max(sizes.values())], rank, role, self.label)

    def _time_name(self) -> str:
        if "time" in self.options.columns:
            return self._named("time")

        def rank(name: str) -> int | None:
            marked = self._attribute(name, "standard_name") == "time" or self._attribute(name, "axis") == "T"
            dated = " since " in self._attribute(name, "units") or self.variables[name].dtype.kind == "M"
            usual = names.time_rank(name)
            if not (marked or dated or usual is not None):
                return None
            return 1000 * (not marked) + 200 * (not dated) + (100 if usual is None else usual)

        along = [name for name, variable in self.variables.items() if set(variable.dims) & set(self.dims)]
        if (name := names.best(along, rank, "time", self.label)) is None:
            raise LagtorchError(
                f"{self.label} has no time along the dimensions of {self.x!r}, so it seems to hold a grid or fixed "
                "stations and not trajectories. If it does hold them, name the time with columns.time=."
            )
        return name

    def _require_trajectories(self) -> None:
        x, y, time = (set(self.variables[name].dims) for name in (self.x, self.y, self.time))
        if x != y or not time <= x or not time or len(x) > 2:
            shapes = ", ".join(f"{name}{self.variables[name].dims}" for name in (self.x, self.y, self.time))
            raise LagtorchError(
                f"{self.label} does not hold trajectories: {shapes}. Positions need the dimensions "
                "(trajectory, obs) or (obs); other variables can be named with columns.x=, columns.y=, columns.time=."
            )

    def _flat(self, name: str) -> np.ndarray:
        """A variable's value at each element of the positions."""
        return self.variables[name].set_dims(dict(self.variables[self.x].sizes)).transpose(*self.dims).values.ravel()

    def _seeded(self) -> np.ndarray | bool:
        """OpenDrift marks the steps before a particle's release with a negative status."""
        if "opendrift_class" not in self.dataset.attrs or "status" not in self.variables:
            return True
        return self._flat("status") >= 0

    def _should_be_placed(self, placed: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Where a lack of position is a loss and not padding. Under a shared clock, tracks start and end at will."""
        time_dims = self.variables[self.time].dims
        if len(time_dims) == len(self.dims):
            return ~_absent(time)
        grid, axis = placed.reshape(self.variables[self.x].shape), self.dims.index(time_dims[0])
        started = np.logical_or.accumulate(grid, axis)
        return (started & np.flip(np.logical_or.accumulate(np.flip(grid, axis), axis), axis)).ravel()

    def _column(self, name: str, values: np.ndarray) -> Column:
        unit, calendar = self._attribute(name, "units") or None, self._attribute(name, "calendar") or None
        if name != self.time and self._is_flat_mesh():
            unit = "m"
        if values.dtype.kind == "m":
            values, unit = values / np.timedelta64(1, "s"), "seconds"
        elif len(values) and hasattr(values[0], "calendar"):
            import cftime

            unit, calendar = "seconds since 1970-01-01", values[0].calendar
            values = np.asarray(cftime.date2num(values, unit, calendar))
        if values.dtype.kind in "iuf":
            return Column(name, pd.Series(values.astype(float)), values.astype(float), unit, calendar)
        if values.dtype.kind == "M":
            return Column(name, pd.Series(values), np.full(len(values), np.nan), "UTC")
        return Column(name, pd.Series(text_ids(values), dtype=object), np.full(len(values), np.nan), unit)

    def _tracks(self, default_id: str, several_files: bool) -> tuple[np.ndarray, np.ndarray, bool]:
        """The ids, each element's index into them (-1 if unused), and whether the file tells tracks apart."""
        instance, track = self._instances()
        name = self._id_name(instance)
        if name is not None and set(self.variables[name].dims) - {instance}:
            ids = text_ids(self._flat(name))
            track, distinct = pd.factorize(ids)
            return distinct, track, True
        count = 1 if instance is None else self.dataset.sizes[instance]
        if name is not None:
            ids = text_ids(self.variables[name].values.ravel())
        else:
            ids = np.array([default_id] if count == 1 else [str(index) for index in range(count)], dtype=object)
        # Every file of a model run counts its particles from 0 or 1 again.
        if several_files and name in (None, instance) and count and ids[0] in ("0", "1"):
            ids = np.array([f"{default_id}/{index}" for index in ids], dtype=object)
        return np.resize(ids, count), track, instance is not None or name is not None

    def _instances(self) -> tuple[str | None, np.ndarray]:
        """The dimension that counts trajectories, and each element's place along it."""
        sizes = self.variables[self.x].sizes
        if len(self.dims) == 2:
            instance = self._instance_dimension()
            return instance, np.indices(tuple(sizes.values()), dtype=np.int32)[self.dims.index(instance)].ravel()
        (sample,) = self.dims
        for name, variable in self.variables.items():
            counts = self._attribute(name, "sample_dimension") == sample or "".join(names.words(name)) == "rowsize"
            if counts and variable.ndim == 1 and variable.dims != self.dims:
                return str(variable.dims[0]), self._contiguous(name, sizes[sample])
            if variable.dims == self.dims and self._attribute(name, "instance_dimension") in self.dataset.sizes:
                return self._attribute(name, "instance_dimension"), self._indexed(name)
        return None, np.zeros(sizes[sample], dtype=int)

    def _instance_dimension(self) -> str:
        time_dims = self.variables[self.time].dims
        if len(time_dims) == 1:
            return str(next(dim for dim in self.dims if dim not in time_dims))
        marked = [
            v.dims[0] for v in self.variables.values() if v.ndim == 1 and v.attrs.get("cf_role") == "trajectory_id"
        ]
        named = [dim for dim in self.dims if names.id_rank(str(dim).removesuffix("s")) is not None]
        others = [self.dims[1]] if re.match("obs|time|step", str(self.dims[0]).lower()) else []
        return str(next(dim for dim in (*marked, *named, *others, self.dims[0]) if dim in self.dims))

    def _contiguous(self, name: str, elements: int) -> np.ndarray:
        counts = self.variables[name].values.astype(float)
        counts = np.where(counts > 0, counts, 0).astype(np.int64)  # a missing count reserves a trajectory
        total = int(counts.sum())
        if total > elements or not _absent(self.variables[self.x].values[total:]).all():
            raise LagtorchError(
                f"{self.label}: {name!r} adds up to {total:,} fixes, but {self.x!r} has {elements:,}. The data is "
                "truncated, or was cut along one dimension only; write it again with counts that match."
            )
        return np.concatenate([np.repeat(np.arange(len(counts)), counts), np.full(elements - total, -1)])

    def _indexed(self, name: str) -> np.ndarray:
        index, count = self.variables[name].values, self.dataset.sizes[self._attribute(name, "instance_dimension")]
        if (index >= count).any():
            raise LagtorchError(f"{self.label}: {name!r} must count its {count} trajectories from 0. Write it again.")
        return np.where(index >= 0, index, -1).astype(np.int64)

    def _id_name(self, instance: str | None) -> str | None:
        wanted = self.options.columns.get("id")
        if wanted == "file" and wanted not in self.variables:
            return None
        allowed = {instance, *self.dims}
        if wanted is not None:
            name = self._named("id")
            if not set(self.variables[name].dims) <= allowed:
                raise LagtorchError(f"{self.label}: {name!r} (columns.id) has no value for each trajectory or fix.")
            return name

        def rank(name: str) -> int | None:
            variable, usual = self.variables[name], names.id_rank(name)
            if self._attribute(name, "cf_role") == "trajectory_id":
                return -1
            # Once the layout tells trajectories apart, a variable serves only if it gives each its own name.
            if instance is not None and (variable.dims != (instance,) or not pd.Index(variable.values).is_unique):
                return None
            return 9 if name == instance else usual if usual is not None and usual < 6 else None

        fitting = [name for name, variable in self.variables.items() if set(variable.dims) <= allowed]
        return names.best(fitting, rank, "id", self.label)


def _absent(values: np.ndarray) -> np.ndarray:
    return pd.isna(values) | is_fill(values.astype(float)) if values.dtype.kind in "iuf" else pd.isna(values)
