"""Opening NetCDF files and Zarr stores, whose libraries are an optional extra."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lagtorch.errors import LagtorchError

if TYPE_CHECKING:
    import xarray

# Times stay numbers, since xarray cannot decode undeclared fill values such as the Global Drifter Program's -1e34.
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


@contextmanager
def open_dataset(path: Path, kind: str) -> Iterator["xarray.Dataset"]:
    """The dataset, not yet loaded. Whatever the libraries raise while it is read becomes one short message."""
    xarray = _import("xarray", path)
    library = _import({"zarr": "zarr", "classic": "scipy"}.get(kind, "netCDF4"), path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about variables and metadata that play no part here
            if kind == "zarr":
                store = library.storage.LocalStore(path, read_only=True)
                opened = xarray.open_dataset(store, engine="zarr", consolidated=False, **_UNDECODED)
            else:
                # netCDF4 reads zeros past the end of a truncated classic file, where SciPy notices.
                opened = xarray.open_dataset(path, engine="scipy" if kind == "classic" else "netcdf4", **_UNDECODED)
            with opened as dataset:
                if kind == "cdf5" and path.stat().st_size < _stored_bytes(dataset):
                    raise EOFError("it is shorter than its variables")
                yield dataset
    except LagtorchError:
        raise
    except Exception as error:  # each back end and codec has its own errors
        cause = (getattr(error, "strerror", None) or str(error) or type(error).__name__).splitlines()[0][:120]
        name = "Zarr" if kind == "zarr" else "NetCDF"
        raise LagtorchError(f"{path} is truncated, damaged or not {name} ({cause}). Copy or write it again.") from None


def _stored_bytes(dataset: "xarray.Dataset") -> int:
    return sum(v.size * v.encoding.get("dtype", v.dtype).itemsize for v in dataset.variables.values())


def _import(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise LagtorchError(f"Reading {path} needs {module}. Install it: pip install 'lagtorch[drifters]'") from None
