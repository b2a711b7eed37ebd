"""Models as JSON files.

Version 2 has the basis's layers, and a linear model's parts and protocol. Version 1 has none of these.
"""

import json
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lagtorch.errors import LagtorchError, require_count
from lagtorch.flows.base import Protocol
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.linear import PARAMETERS, LinearModel

FORMAT, VERSION = "lagtorch linear model", 2
Model = TypeVar("Model")


def _pairs(values: np.ndarray) -> list[Any]:
    return np.stack([values.real, values.imag], -1).tolist()


def _complex(pairs: Any) -> np.ndarray:
    return np.array(pairs, float).reshape(-1, 2) @ np.array([1, 1j])


def basis_to_json(basis: Basis) -> dict[str, Any]:
    """Give a basis as the content of a model file."""
    return {
        "wavenumbers": basis.wavenumbers.tolist(),
        "vectors": _pairs(basis.vectors),
        "kinds": list(basis.kinds),
        "mean_axes": list(basis.mean_axes),
        "layers": basis.layers.tolist(),
    }


def basis_from_json(content: dict[str, Any], version: int) -> Basis:
    """Undo `basis_to_json`, for a file of this version."""
    vectors = _complex(content["vectors"]).reshape(-1, 2)
    layers = content["layers"] if version > 1 and len(vectors) else None
    basis = Basis(content["wavenumbers"], vectors, content["kinds"], content["mean_axes"], layers)
    distinct_modes = np.unique(np.hstack([basis.wavenumbers, basis.vectors]), axis=0)
    if version == 1 and len(distinct_modes) < len(vectors):
        warnings.warn(
            "This model file has some modes twice, as a model with layers does. Its format, version 1, has no layers, "
            "so all modes are put into the top one. If the model had layers, save it again from its source.",
            stacklevel=2,
        )
    return basis


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn the fields of a named tuple into Python's own numbers and lists, which JSON can hold."""
    return {name: np.asarray(value).tolist() for name, value in fields.items()}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _part_from_json(content: dict[str, Any]) -> Part:
    return Part._make(_as_tuples(content[name]) for name in Part._fields)


def model_to_json(model: LinearModel) -> dict[str, Any]:
    """Give one linear model as the content of its file."""
    if model.batch_shape.numel() > 1:
        raise LagtorchError(f"A file holds one model, and this is a batch of {model.batch_shape[0]}: use .select(i).")
    values = {name: value.numpy(force=True) for name, value in model.select(0).parameters().items()}
    parameters = {name: _pairs(value) if name == "forcing" else value.tolist() for name, value in values.items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "basis": basis_to_json(model.basis),
        **parameters,
        "parts": {name: _plain(part._asdict()) for name, part in model.parts.items()},
        "protocol": _plain(model.protocol._asdict()),
    }


def _model_from_json(content: dict[str, Any]) -> LinearModel:
    basis = basis_from_json(content["basis"], content["version"])
    parameters = {name: content[name] for name in PARAMETERS if basis.mean_axes or not name.startswith("mean_")}
    parameters["forcing"] = _complex(content["forcing"])
    model = LinearModel(basis, **parameters)
    model.require_equilibrium()
    if content["version"] > 1:
        model.parts = {name: _part_from_json(part) for name, part in dict(content["parts"]).items()}
        model.protocol = Protocol(**content["protocol"])
    return model


def read_model_file(path: str | PathLike[str], kind: str, version: int, build: Callable[[Any], Model]) -> Model:
    """`build` the content of a file whose `format` is `kind`, in `version` or an older one."""
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise LagtorchError(f"Cannot read the model {path}: {error.strerror}.") from None
    except (ValueError, TypeError) as error:
        raise LagtorchError(f"The model {path} is not a JSON file, or is cut short: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != kind:
        raise LagtorchError(f"{path} does not hold a {kind}.")
    try:
        require_count("its version", content["version"])
        if content["version"] > version:
            raise LagtorchError(f"its format, version {content['version']}, needs a newer lagtorch.")
        return build(content)
    except KeyError as error:
        raise LagtorchError(f"The model {path} lacks {error}.") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise LagtorchError(f"Cannot use the model {path}: {error}") from None


def save_model(model: LinearModel, path: str | PathLike[str]) -> None:
    """Write a linear model to a JSON file, which `load_model` and the option `model` of `lsm` read.

    Args:
        model: One model. Take one from a batch with `model.select(run)`. Its `parts` and `protocol` are saved too.
        path: The file to write. It is replaced if it exists.
    """
    Path(path).expanduser().write_text(json.dumps(model_to_json(model)), encoding="utf-8")


def load_model(path: str | PathLike[str]) -> LinearModel:
    """Read a linear model that `save_model` or a run has written.

    Args:
        path: The JSON file, such as `results/models/regime2/lsm-L6-seed0.json`.

    Returns:
        The model, in float64 on the CPU.

    Raises:
        LagtorchError: The file cannot be read, holds something else, or comes from a newer release.
    """
    return read_model_file(path, FORMAT, VERSION, _model_from_json)
