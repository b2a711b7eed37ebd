"""How the arrays of a dataset line up into fixes.

Every layout, those of the CF conventions (chapter 9) among them, comes down to one thing: for each element of the
positions, its index along each dimension that has something to say about it. Any variable over those dimensions then
gives one value for each fix.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.values.fills import is_fill
from lagtorch.errors import LagtorchError

if TYPE_CHECKING:
    import xarray

Variables = Mapping[str, "xarray.Variable"]
Indices = dict[str, np.ndarray]  # arrays that broadcast to the shape of the positions; -1 marks an unused element

_COUNT_NAMES = ("rowsize", "count", "counts", "particlecount")


@dataclass(frozen=True)
class DatasetLayout:
    """A dataset's variables, the `indices` of its elements, and the names of its position and time."""

    variables: Variables
    indices: Indices
    x: str
    y: str
    time: str

    @property
    def along(self) -> list[str]:
        """The variables that have a value for each element."""
        return [name for name, variable in self.variables.items() if set(variable.dims) <= set(self.indices)]

    @property
    def has_time_apart(self) -> bool:
        """Whether the time shares no dimension with the positions."""
        return set(self.variables[self.time].dims).isdisjoint(self.variables[self.x].dims)

    def values(self, name: str) -> np.ndarray:
        return spread(self.variables[name], self.indices)

    def trajectory_dimension(self) -> str | None:
        """Return the dimension that counts the trajectories, if there is one."""
        dims = list(map(str, self.variables[self.x].dims))
        time_dims = self.variables[self.time].dims
        if len(dims) == 1:
            tied = [dim for dim, index in self.indices.items() if index is not self.indices[dims[0]]]
            return next((dim for dim in tied if dim not in time_dims), None)
        if len(time_dims) == 1:
            return next(dim for dim in dims if dim not in time_dims)
        ids = [v for v in self.variables.values() if v.ndim == 1 and v.attrs.get("cf_role") == "trajectory_id"]
        named = [dim for dim in dims if names.id_rank(dim.removesuffix("s")) is not None]
        last_resort = dims[1] if re.match("obs|time|step", dims[0].lower()) else dims[0]
        return next(str(dim) for dim in (*(v.dims[0] for v in ids), *named, last_resort) if dim in dims)


def find_indices(variables: Variables, x: str, is_split: bool, label: str) -> Indices:
    """Return each element's index along the dimensions of the positions, and along those that are tied to them.

    Args:
        variables: All variables of the dataset.
        x: The name of the first coordinate.
        is_split: Whether the dimension of `x` lacks the other coordinate or a time.
        label: What messages call the dataset.
    """
    positions = variables[x]
    dims = list(map(str, positions.dims))
    indices = dict(zip(dims, np.indices(positions.shape, sparse=True), strict=True))
    if len(dims) != 1:
        return indices
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    for name, variable in variables.items():
        tracks = str(variable.attrs.get("instance_dimension"))
        if variable.dims == positions.dims and tracks in sizes:  # an indexed ragged array
            if (variable.values >= sizes[tracks]).any():
                raise LagtorchError(f"{label}: {name!r} must count its {sizes[tracks]} trajectories from 0.")
            return indices | {tracks: np.where(variable.values >= 0, variable.values, -1).astype(np.int64)}
    if counts := _counts_name(variables, dims[0], positions.size):  # a contiguous one, by trajectory or by time
        require_within_limit(label, variables[counts].size, "array cells")
        is_placed = ~is_absent(positions.values)
        return indices | {str(variables[counts].dims[0]): _row_of_element(variables[counts], counts, is_placed, label)}
    return dict.fromkeys(_parallel_dimensions(variables, dims[0]), indices[dims[0]]) if is_split else indices


def spread(variable: "xarray.Variable", indices: Indices) -> np.ndarray:
    """Return a variable's value at each of the elements that `indices` describe."""
    return np.asarray(variable.values[tuple(indices[str(dim)] for dim in variable.dims)])


def is_absent(values: np.ndarray) -> np.ndarray:
    return pd.isna(values) | is_fill(values.astype(float)) if values.dtype.kind in "iuf" else pd.isna(values)


def _parallel_dimensions(variables: Variables, dim: str) -> set[str]:
    """Find the dimensions that are one axis under several names, as in Copernicus Marine's older in-situ files.

    They have one length, and no variable spans `dim` and another of them, as one would on a grid.
    """
    size = next(variable.sizes[dim] for variable in variables.values() if dim in variable.dims)
    alike = {str(v.dims[0]) for v in variables.values() if v.shape == (size,)}
    is_grid = any(dim in v.dims and len(alike.intersection(v.dims)) > 1 for v in variables.values())
    return {dim} if is_grid else alike


def _counts_name(variables: Variables, dim: str, size: int) -> str | None:
    """Find the variable that says how many elements belong to each row: by attribute, by name, or by its sum."""
    others = {name: v for name, v in variables.items() if v.ndim == 1 and v.dims != (dim,) and v.dtype.kind in "iuf"}
    declared = [name for name, variable in others.items() if variable.attrs.get("sample_dimension") == dim]
    named = [name for name in others if "".join(names.words(name)) in _COUNT_NAMES]
    adding_up = (
        name
        for name, variable in others.items()
        if name not in variable.dims and variable.size < size
        if (variable.values % 1 == 0).all() and variable.values.min(initial=0) >= 0 and variable.values.sum() == size
        if names.id_rank(name) is None or "number" in name.lower() or "num" in names.words(name)
    )
    return next(iter(declared + named), None) or next(adding_up, None)


def _row_of_element(variable: "xarray.Variable", name: str, is_placed: np.ndarray, label: str) -> np.ndarray:
    counts = np.where(variable.values > 0, variable.values, 0).astype(np.int64)  # a missing count reserves a row
    total = int(counts.sum())
    if not 0 <= total <= len(is_placed) or is_placed[total:].any():
        raise LagtorchError(
            f"{label}: {name!r} adds up to {total:,} fixes, but there are {len(is_placed):,} positions. The data is "
            "truncated, or was cut along one dimension only; write it again with counts that match."
        )
    return np.concatenate([np.repeat(np.arange(len(counts)), counts), np.full(len(is_placed) - total, -1)])
