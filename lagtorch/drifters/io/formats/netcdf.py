"""NetCDF files and Zarr stores."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, cast

from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.formats.dataset import dataset_table
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.tables.files import File, Format

if TYPE_CHECKING:
    import xarray


def read_netcdf(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the trajectories of a NetCDF file or a Zarr store."""
    with open_dataset(file) as dataset:
        return [dataset_table(dataset, file.name, options)]


@contextmanager
def open_dataset(file: File) -> Iterator["xarray.Dataset"]:
    """Open a dataset without loading it. Whatever goes wrong while it is read becomes one short message."""
    format_name = "Zarr" if file.format is Format.ZARR else "NetCDF"
    with file.reading(format_name), file.unpacked() as path, _open(file, path) as dataset:
        if file.start.startswith(b"CDF\x05"):  # its library reads zeros past the end of a truncated file
            stored = sum(v.size * v.encoding.get("dtype", v.dtype).itemsize for v in dataset.variables.values())
            if path.stat().st_size < stored:
                raise EOFError("it is shorter than its variables")
        yield dataset


def _open(file: File, path: Path) -> "xarray.Dataset":
    """Choose the library. Times stay numbers, since xarray cannot decode undeclared fill values such as -1e34."""
    import xarray

    if file.format is Format.ZARR:
        import zarr

        store = cast("Path", zarr.storage.LocalStore(path, read_only=True))  # xarray's types leave out stores
        return xarray.open_dataset(store, engine="zarr", consolidated=False, decode_times=False, decode_timedelta=False)
    # SciPy notices when a classic file is truncated, and netCDF4 does not.
    is_classic = file.start.startswith((b"CDF\x01", b"CDF\x02"))
    if not is_classic:
        import netCDF4  # noqa: F401 (so that a missing library is named)
    engine = "scipy" if is_classic else "netcdf4"
    return xarray.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
