"""The small arrays that figures are drawn from."""

import math

import numpy as np
import torch
from torch import Tensor

from lagtorch.experiments.twin import Twin
from lagtorch.flows.basis import Basis, project
from lagtorch.flows.linear import LinearModel

_LEADING = ((1, 0), (2, 0), (2, 2))


def _small(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(np.float32)


def probes(basis: Basis) -> np.ndarray:
    """The state's entries worth plotting: the mean flow, and the real part of the leading modes of each type."""
    modes = []
    for kind in list(dict.fromkeys(basis.kinds))[:2]:
        own = [mode for mode, other in enumerate(basis.kinds) if other == kind]
        modes += [mode for mode in own if tuple(basis.wavenumbers[mode]) in _LEADING] or own[:2]
    return np.array([*range(len(basis.mean_axes)), *(len(basis.mean_axes) + 2 * mode for mode in modes)])


def model_series(model: LinearModel) -> dict[str, np.ndarray]:
    names = ("damping", "frequency", "sigma", "forcing", "energy")
    return {name: getattr(model, name).numpy(force=True).copy() for name in names}


def truth_series(twin: Twin, seed: int) -> dict[str, np.ndarray]:
    twin = twin.select([seed])
    basis, problem, window = twin.basis, twin.problem, twin.problem.window
    frames = twin.states_at(problem.frames)[0]
    return {
        **basis.to_arrays(),
        **(model_series(problem.flow) if isinstance(problem.flow, LinearModel) else {}),
        "labels": np.array(basis.labels),
        "window_times": twin.tracks.times[window].numpy(),
        "window_states": _small(twin.states_at(window)[0]),
        "window_positions": _small(twin.tracks.positions[0, window] % math.tau),
        "probes": probes(basis),
        "times": twin.tracks.times[problem.frames].numpy(),
        "probe_states": _small(frames[:, probes(basis)]),
        "energy": basis.modes(frames).var(0).numpy() * basis.squared_speeds,
    }


class WindowSeries:
    """One run's estimates at the `count` frames of the window."""

    def __init__(self, truth_basis: Basis, basis: Basis, count: int) -> None:
        self.basis, chosen = basis, probes(truth_basis)
        if basis == truth_basis:
            self.readout = torch.nn.functional.one_hot(torch.from_numpy(chosen), basis.size).double()
        else:
            self.readout = project(torch.eye(basis.size, dtype=torch.float64), basis, truth_basis).T[chosen]
        self.means = torch.zeros(count, basis.size, dtype=torch.float64)
        self.spreads: dict[int, Tensor] = {}

    def add(self, index: int, mean: Tensor, spread: Tensor | None) -> None:
        self.means[index] = mean
        if spread is not None:
            weighted = self.readout * spread if spread.ndim == 1 else self.readout @ spread
            self.spreads[index] = (weighted * self.readout).sum(-1)

    def arrays(self) -> dict[str, np.ndarray]:
        seen = self.readout.abs().sum(-1) > 1e-12
        arrays = {"window_mean": self.means, "probe_mean": (self.means @ self.readout.T).where(seen, math.nan)}
        if self.spreads:
            variances = torch.stack([self.spreads[index] for index in range(len(self.means))])
            arrays["probe_std"] = variances.sqrt().where(seen, math.nan)
        return self.basis.to_arrays() | {name: _small(tensor) for name, tensor in arrays.items()}
