"""What a training writes: its checkpoint, the weights, and the curve as a table and as a picture."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from lagtorch.errors import LagtorchError
from lagtorch.figures import style
from lagtorch.filters.weights import FILE_NAME, Weights, read_tensors, tensor_bytes
from lagtorch.results.atomic import require_writable, write_atomically
from lagtorch.tables.write import csv_bytes

CHECKPOINT = "checkpoint.pt"

# A row for each experiment and stretch of updates. Its "validation_rmse" is None unless the stretch ended with one.
Curve = list[dict[str, Any]]


class Folder:
    """The folder of one training, which `training` describes in plain values. With no `path`, nothing is written."""

    def __init__(self, path: str | os.PathLike[str] | None, training: dict[str, Any]) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._training = training
        if self._path is not None:
            require_writable(self._path, "out")

    def checkpoint(self) -> dict[str, Any] | None:
        """Read what an earlier start of the same training has left, and refuse to write over another one's work."""
        if self._path is None:
            return None
        if not (self._path / CHECKPOINT).exists():
            if (self._path / FILE_NAME).exists():
                raise LagtorchError(
                    f"{self._path} holds weights, but no {CHECKPOINT}. Choose another folder with out=."
                )
            return None
        checkpoint = read_tensors(self._path / CHECKPOINT, "checkpoint")
        for name, earlier in checkpoint["training"].items():
            if earlier != self._training[name]:
                difference = _difference(name, earlier, self._training[name])
                raise LagtorchError(
                    f"{self._path} holds a training with other settings: {difference}. Give the same settings to "
                    "resume it, or choose another folder with out=."
                )
        return checkpoint

    def save(self, filter: nn.Module, checkpoint: dict[str, Any]) -> None:
        """Write the checkpoint first, so that the rest can always be made again from it."""
        if self._path is None:
            return
        write_atomically(self._path / CHECKPOINT, tensor_bytes("checkpoint", checkpoint | {"training": self._training}))
        weights = Weights(type(filter).__name__, str(filter.trained_on), self._training, dict(checkpoint["filter"]))
        write_atomically(self._path / FILE_NAME, tensor_bytes("weights", weights._asdict()))

    def draw(self, curve: Curve) -> None:
        """Write curve.csv and curve.png."""
        if self._path is None or not curve:
            return
        table = pd.DataFrame(curve).astype({"validation_rmse": float})
        write_atomically(self._path / "curve.csv", csv_bytes(table))
        with style.theme():
            figure = style.new_figure(3.2)
            left, right = figure.subplots(1, 2, sharex=True)
            for name, rows in table.groupby("experiment", sort=False):
                left.plot(rows["update"], rows["training_error"], label=style.plain(name))
                scored = rows.dropna(subset="validation_rmse")
                right.plot(scored["update"], scored["validation_rmse"], marker="o")
            left.set(title="On fresh truths, at every fix", xlabel="update", ylabel="RMS error of the velocity")
            right.set(title="On tuning seeds, as a leaderboard scores it", xlabel="update", ylabel="rmse")
            for axes in (left, right):
                axes.set(xlim=(0, None), ylim=(0, None))
                axes.grid(axis="y")
            left.legend()
            write_atomically(self._path / "curve.png", style.encode(figure))


def _difference(name: str, earlier: Any, now: Any) -> str:
    """Name the first value in which two nests of plain values differ."""
    if isinstance(earlier, dict) and isinstance(now, dict) and earlier.keys() == now.keys():
        name = next(key for key in earlier if earlier[key] != now[key])
        return _difference(name, earlier[name], now[name])
    if isinstance(earlier, list) and isinstance(now, list) and len(earlier) == len(now):
        return next(_difference(name, *pair) for pair in zip(earlier, now, strict=True) if pair[0] != pair[1])
    return f"{name} was {earlier}, and is now {now}"
