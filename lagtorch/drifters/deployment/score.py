"""The scores of a map against the truth of a planned deployment."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from lagtorch.drifters.deployment.twin import FORMAT_KEY, FORMAT_VERSION
from lagtorch.drifters.gridded.field import FieldSource, open_field
from lagtorch.drifters.io.formats.netcdf import open_dataset
from lagtorch.drifters.model.layered.weights import components
from lagtorch.drifters.model.learned.calibration import INTERVAL
from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File, Format

_SPREAD = ("u_std", "v_std")


def is_deployment(truth: str | os.PathLike[str] | xr.Dataset) -> bool:
    """Whether this is the truth of `export_field`. One of a later version is refused."""
    if isinstance(truth, xr.Dataset):
        version = truth.attrs.get(FORMAT_KEY)
    elif Path(truth).exists() and (file := File(Path(truth))).format in (Format.NETCDF, Format.ZARR):
        with open_dataset(file) as dataset:
            version = dataset.attrs.get(FORMAT_KEY)
    else:
        return False
    if version not in (None, FORMAT_VERSION):
        raise LagtorchError("The truth was written by a later version of lagtorch. Upgrade, or export it again.")
    return version is not None


def score_deployment(estimate: FieldSource, truth: FieldSource) -> dict[str, float]:
    """Score an estimate on any grid at the truth's places in the water. Where it has no value, it counts as zero.

    Returns:
        `error` and `error_of_zero`, the RMS lengths of the difference in velocity and of the true velocity; their
        ratio `rmse`; the correlation `corr` over all components; and the share `mapped` of the truth that the estimate
        reaches. If it has `u_std` and `v_std`, also the `coverage_90` of its intervals there.
    """
    field = open_field(truth, "truth")
    given = open_field(estimate, "estimate", field.units)
    nodes = [axis.nodes for axis in (field.u.time, field.u.y, field.u.x) if axis]
    times, y, x = (axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij"))
    true = field.at(x, y, times)
    is_water = np.isfinite(true)
    sites = (x[is_water], y[is_water], times[is_water])
    found = given.at(*sites)
    is_mapped = np.isfinite(found)
    if not is_mapped.any():
        raise LagtorchError(f"The estimate holds {given.extent()}. That misses the truth, at {field.extent()}.")
    true, found = components(true[is_water]), components(np.where(is_mapped, found, 0))
    error, zero = (float(np.sqrt((values**2).sum(axis=1).mean())) for values in (found - true, true))
    if not zero:
        raise LagtorchError("The truth is still water, against which no error can be measured.")
    corr = float(np.corrcoef(true.ravel(), found.ravel())[0, 1]) if np.ptp(found) and np.ptp(true) else 0.0
    scores = {"rmse": error / zero, "corr": corr, "error": error, "error_of_zero": zero}
    scores["mapped"] = float(is_mapped.mean())
    if set(_SPREAD) <= given.all_variables:
        spread = components(open_field(estimate, "estimate", field.units, _SPREAD).at(*sites))
        scores["coverage_90"] = float((np.abs(found - true) <= INTERVAL * spread)[is_mapped].mean())
    return scores
