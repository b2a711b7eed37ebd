"""The file fit.npz, from which an assimilation is opened again.

It is a NumPy archive of plain arrays, so opening it runs no code. The array `about` holds JSON text, in which each
other array stands as {"array": its name}. The array `digest` is a SHA-256 sum of all the others.
"""

import hashlib
import io
import json
import logging
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.grid import Grid
from lagtorch.drifters.gridded.field import open_field
from lagtorch.drifters.io.fixes import LAYERS, Fixes, Units
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.layered.inputs import Layer, by_site
from lagtorch.drifters.model.layered.weights import Weights
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.plane import LocalPlane, Plane
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.skill import HeldOut
from lagtorch.drifters.model.steps import DrifterSteps, Paths
from lagtorch.drifters.result import FIT_FILE, Assimilation, Drawing
from lagtorch.drifters.settings import read_settings
from lagtorch.errors import LagtorchError
from lagtorch.runtime import Runtime

FORMAT_VERSION = 1

_AGAIN = "Run lagtorch assimilate again"

Tree = dict[str, Any]  # of plain values and arrays

log = logging.getLogger(__name__)


def fit_bytes(result: Assimilation) -> bytes:
    """Return the content of fit.npz, for a result whose model was learned."""
    drawing, field = result.learned()
    record, grid, held_out = drawing.record, drawing.grid, drawing.held_out
    table = record.fixes.table
    settings = _parts(record.settings, "threads", *LAYERS) | _parts(drawing.reading, "period", "good_flags")
    # A layer may have been given as a Dataset, so only its name is kept.
    settings |= {name: "given" for name in LAYERS if name not in record.settings.column_layers()}
    tree = {
        "lagtorch_fit": FORMAT_VERSION,
        "summary": result.summary,
        "settings": settings,
        "fixes": _parts(record.fixes, "table") | {"given": asdict(record.fixes.given)},
        "table": {name: table[name].to_numpy() for name in table.columns.drop("id")},
        "ids": record.ids,
        "centre": record.plane.centre,
        "paths": _parts(record.paths),
        "links": record.links,
        "steps": _parts(record.steps),
        "weights": asdict(field.weights),
        "alone": field.alone.state(),
        "rest": None if field.rest is field.alone else field.rest.state(),
        "layers": {
            name: {"origin": layer.field and layer.field.origin, "on_steps": layer.over(record.steps)}
            for name, layer in field.layers.items()
        },
        "grid": _parts(grid, "plane"),
        "velocity": drawing.velocity,
        "unexplained": drawing.unexplained,
        "held_out": held_out and _parts(held_out) | {"steps": _parts(held_out.steps)},
        "velocity_file": None if result.velocity is None else _digest({"u": result.velocity["u"].to_numpy()}),
    }
    arrays: dict[str, Any] = {}

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            arrays[str(len(arrays))] = value
            return {"array": str(len(arrays) - 1)}
        return value.item() if isinstance(value, np.generic) else str(pd.Timedelta(value))  # a setting's duration

    arrays["about"] = np.frombuffer(json.dumps(tree, default=plain).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, digest=_digest(arrays), **arrays)
    return buffer.getvalue()


@cpu_by_default()
def load_fit(folder: str | os.PathLike[str], *, threads: int | str = "auto") -> Assimilation:
    """Open what `lagtorch assimilate` or `Assimilation.save` wrote. Nothing is learned again, and no code is run.

    Args:
        folder: The output folder, or its fit.npz.
        threads: The cores that its methods use.

    Returns:
        The fit, with the methods `at`, `sample` and `forecast`. `write_drifter_chart` and `write_drifter_report` draw
        it again, as long as its velocity.nc lies beside fit.npz.

    Raises:
        LagtorchError: If the folder holds no fit, or one that is damaged or from a newer version.
    """
    path = Path(folder) if Path(folder).is_file() else Path(folder, FIT_FILE)
    if not path.is_file():
        raise LagtorchError(_why_no_fit(Path(folder)))
    tree = _read(path)
    reading, settings = read_settings(tree["settings"] | {"threads": threads})
    paths, steps = Paths(**tree["paths"]), DrifterSteps(**tree["steps"])
    table = pd.DataFrame({"id": np.array(tree["ids"], object)[paths.track], **tree["table"]})
    fixes = Fixes(table, **tree["fixes"] | {"given": Units(**tree["fixes"]["given"])})
    plane = LocalPlane(*np.reshape(tree["centre"], (2, 1))) if tree["centre"] else Plane()
    layers = {name: _layer(name, about, plane, steps, fixes) for name, about in tree["layers"].items()}
    record = DrifterRecord(fixes, settings, None, tree["ids"], plane, paths, tree["links"], steps, layers)

    cores = Runtime("cpu", threads=threads).threads
    alone = LearnedField.from_state(tree["alone"], cores)
    rest = LearnedField.from_state(tree["rest"], cores) if tree["rest"] else alone
    field = LayeredField(Weights(**tree["weights"]), rest, alone, layers) if layers else alone

    held_out = tree["held_out"] and HeldOut(**tree["held_out"] | {"steps": DrifterSteps(**tree["held_out"]["steps"])})
    grid = Grid(plane=plane, **tree["grid"])
    drawing = Drawing(record, grid, tree["velocity"], tree["unexplained"], held_out, field, reading)
    velocity = _velocity(path.with_name("velocity.nc"), tree["velocity_file"])
    return Assimilation(velocity, None, fixes.to_frame(), tree["summary"], drawing)


def _parts(whole: Any, *left_out: str) -> Tree:
    return {part.name: getattr(whole, part.name) for part in fields(whole) if part.name not in left_out}


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _read(path: Path) -> Tree:
    """Read the arrays and their description, and refuse whatever is not just as some version wrote it."""
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                raise ValueError("it is no NumPy archive" if file.tell() else "it is empty")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: np.asarray(array) for name, array in archive.items()}
        if "about" not in arrays or "digest" not in arrays:
            raise ValueError("it lacks the description of a fit")
        text = arrays["about"].tobytes()
        written_as = json.loads(text)["lagtorch_fit"]
        is_newer = written_as > FORMAT_VERSION
        if not is_newer and str(arrays.pop("digest")) != _digest(arrays):
            raise ValueError("its content was changed after it was written")
    except PermissionError as error:
        raise LagtorchError(f"Cannot read {path}: {error.strerror}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise LagtorchError(f"{path} is cut short or damaged ({error}). Copy it anew, or {_AGAIN.lower()}.") from None
    except (ValueError, KeyError, TypeError, MemoryError) as error:
        raise LagtorchError(f"{path} is no fit, or is damaged: {error}. {_AGAIN}.") from None
    if is_newer:
        raise LagtorchError(f"{path} has format {written_as}, and this lagtorch reads {FORMAT_VERSION}. Upgrade it.")

    def with_arrays(entry: Tree) -> object:
        return arrays[entry["array"]] if entry.keys() == {"array"} else entry

    return json.loads(text, object_hook=with_arrays)


def _why_no_fit(folder: Path) -> str:
    if not folder.is_dir():
        return f"There is no folder {folder}. Name the one that lagtorch assimilate wrote."
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        is_dry_run, kind = summary["dry_run"], (summary["model"] or {}).get("kind")
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return f"{folder} holds no {FIT_FILE}. Write one with: lagtorch assimilate tracks=drifters.csv out={folder}"
    if not is_dry_run and kind != "learned":
        return f"{folder} was estimated with a named flow, and only a learned one is saved. {_AGAIN} without flow."
    cause = "It is from a dry run" if is_dry_run else "An older lagtorch wrote it, or the file was removed"
    return (
        f"{folder} holds no {FIT_FILE}. {cause}. {_AGAIN} with your tracks and settings, or on the fixes that it kept:"
        f"\n  lagtorch assimilate tracks={folder / 'tracks.csv'} out={folder.resolve().with_name('new_fit')}"
    )


def _layer(name: str, about: Tree, plane: Plane, steps: DrifterSteps, fixes: Fixes) -> Layer:
    """Open a layer's files again, if they are still there."""
    grid = None
    if origin := about["origin"]:
        try:
            if origin["source"] is None:
                raise LagtorchError("It was given as a Dataset.")
            grid = open_field(kind=name, like=fixes.given, **origin)
        except LagtorchError as error:
            log.warning("The fit's %s cannot be opened, and is left out unless you give %s=. %s", name, name, error)
    return Layer(name, plane, grid, by_site(steps.sites, about["on_steps"]))


def _velocity(path: Path, digest: str | None) -> xr.Dataset | None:
    """The gridded field, if the file is still the one that was written with the fit."""
    try:
        velocity = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
        return velocity if _digest({"u": velocity["u"].to_numpy()}) == digest else None
    except (OSError, ValueError, KeyError, RuntimeError):
        return None
