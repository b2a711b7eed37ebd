"""A learned swept model, and its file."""

from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import ModelFile
from lagtorch.flows.basis import Basis
from lagtorch.flows.model_file import basis_from_json, basis_to_json, read_model_file

FORMAT = "lagtorch swept model"
VERSION = 2
_AXES = {"generator": 2, "forcing": 1, "diffusion": 1, "mean": 1, "covariance": 2}


class SweptModel(NamedTuple):
    """`dx = (generator x + forcing) dt + sqrt(diffusion) dW`, and each mode also turns at the rate -k.w.

    The model is not linear, so its climate has no closed form. `mean` and `covariance` are the state's over the
    record that it was learned from.
    """

    basis: Basis
    generator: ndarray  # [n, n]
    forcing: ndarray  # [n]
    diffusion: ndarray  # [n]: variance per unit time
    mean: ndarray  # [n]
    covariance: ndarray  # [n, n]

    def to_json(self) -> ModelFile:
        """Give the content of the model's file."""
        arrays = {name: getattr(self, name).tolist() for name in _AXES}
        return {"format": FORMAT, "version": VERSION, "basis": basis_to_json(self.basis), **arrays}


def _from_json(content: dict) -> SweptModel:
    basis = basis_from_json(content["basis"], content["version"])
    arrays = {name: np.array(content[name], float) for name in _AXES}
    for name, array in arrays.items():
        if array.shape != (basis.size,) * _AXES[name] or not np.isfinite(array).all():
            raise LagtorchError(f"its {name} must be {' x '.join([str(basis.size)] * _AXES[name])} finite numbers.")
    model = SweptModel(basis, **arrays)
    symmetric = np.allclose(model.covariance, model.covariance.T)
    if (model.diffusion < 0).any() or not symmetric or np.linalg.eigvalsh(model.covariance)[0] <= 0:
        raise LagtorchError("its diffusion must not be negative, and its covariance must be positive definite.")
    return model


def load_swept_model(path: str | PathLike[str]) -> SweptModel:
    """Read a model that `lsm_swept` has saved."""
    return read_model_file(path, FORMAT, VERSION, _from_json)
