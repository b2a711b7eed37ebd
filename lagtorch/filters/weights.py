"""The file of a trained filter's weights. It says what they were trained on, and reading it runs no code.

It is what `torch.save` makes of a dict of tensors and plain values, with the keys `format`, `version` and those of
`Weights`.
"""

import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn

from lagtorch.errors import LagtorchError

FILE_NAME = "weights.pt"  # in a folder that training wrote

_VERSION = 1

Module = TypeVar("Module", bound=nn.Module)


class Weights(NamedTuple):
    """The content of the file.

    Attributes:
        filter: The name of the filter's class.
        trained_on: One line, for the column of that name.
        training: The experiments and the settings of the training, in full.
        state: The module's `state_dict`.
    """

    filter: str
    trained_on: str
    training: dict[str, Any]
    state: dict[str, Any]


def tensor_bytes(kind: str, content: dict[str, Any]) -> bytes:
    """Turn tensors and plain values into the content of a file of this `kind`, such as "weights"."""
    buffer = io.BytesIO()
    torch.save({"format": f"lagtorch {kind}", "version": _VERSION} | content, buffer)
    return buffer.getvalue()


def read_tensors(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """Read what `tensor_bytes` made. A file that is damaged, of another kind, or that would run code is refused."""
    if not Path(path).is_file():
        raise LagtorchError(f"There is no file {path}, where the {kind} should be.")
    try:
        # torch does not look at the checksums of its own archive.
        with zipfile.ZipFile(path) as archive:
            if part := archive.testzip():
                raise zipfile.BadZipFile(f"its part {part} has the wrong checksum")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise LagtorchError(f"{path} holds more than tensors and plain values. Reading it could run code.") from None
    except (zipfile.BadZipFile, RuntimeError, ValueError, EOFError) as error:
        raise LagtorchError(f"{path} is damaged, or is no file of {kind}: {error}.") from None
    if not isinstance(content, dict) or content.pop("format", None) != f"lagtorch {kind}":
        raise LagtorchError(f"{path} is no file of {kind} that lagtorch's training wrote.")
    if (version := content.pop("version")) > _VERSION:
        raise LagtorchError(f"{path} has version {version} of its format, which needs a newer lagtorch.")
    return content


def read_weights(path: str | os.PathLike[str]) -> Weights:
    """Read a file of weights, or the one in a folder."""
    path = Path(path).expanduser()
    content = read_tensors(path / FILE_NAME if path.is_dir() else path, "weights")
    if missing := [name for name in Weights._fields if name not in content]:
        raise LagtorchError(f"{path} is damaged: it lacks the key {missing[0]}.")
    return Weights(**content)


def load_weights(filter: Module, path: str | os.PathLike[str]) -> Module:
    """Give a filter the weights that `train` saved for it, and set its `trained_on`. No code in the file is run.

    Args:
        filter: A torch module, built as it was for the training.
        path: The folder that training wrote, or its weights.pt.

    Returns:
        The same filter.
    """
    saved = read_weights(path)
    load_state(filter, saved.state, f"The weights of {saved.filter} in {path}")
    filter.trained_on = saved.trained_on  # type: ignore[assignment]
    return filter


def load_state(filter: nn.Module, state: dict[str, Any], source: str) -> None:
    """Load a `state_dict`, or say why the weights that `source` names do not fit."""
    try:
        filter.load_state_dict(state)
    except RuntimeError as error:
        cause = str(error).splitlines()[1].strip()
        raise LagtorchError(f"{source} do not fit this {type(filter).__name__}: {cause}") from None
