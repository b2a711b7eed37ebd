"""The small arrays that figures are drawn from."""

import math

import numpy as np
import torch
from torch import Tensor

from lagtorch.experiments.twin import Twin
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.projection import projection
from lagtorch.scores.finite import error_factor

_LEADING = ((1, 0), (2, 0), (2, 2))


def _small(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(np.float32)


def probes(basis: Basis) -> np.ndarray:
    """Choose the entries of a state that figures follow over time: the mean flow, and Re z of a few large modes."""
    modes = []
    for kind in list(dict.fromkeys(basis.kinds))[:2]:
        of_kind = [mode for mode, other in enumerate(basis.kinds) if other == kind]
        modes += [mode for mode in of_kind if tuple(basis.wavenumbers[mode]) in _LEADING] or of_kind[:2]
    return np.array([*range(len(basis.mean_axes)), *(len(basis.mean_axes) + 2 * mode for mode in modes)])


def model_series(model: LinearModel) -> dict[str, np.ndarray]:
    """Give a linear model's parameters and energy for each of its modes, which may be fewer than its estimate's."""
    values = {name: model.parameters()[name] for name in ("damping", "frequency", "sigma", "forcing")}
    arrays = {name: value.numpy(force=True).copy() for name, value in (values | {"energy": model.energy}).items()}
    return arrays | {f"model_{name}": array for name, array in model.basis.to_arrays().items()}


def energy_series(basis: Basis, equilibrium: Estimate) -> dict[str, np.ndarray]:
    """Give each mode's energy under one run's equilibrium distribution."""
    spread = equilibrium.spread
    if spread is None:
        return {}
    variances = spread.diagonal() if spread.ndim == 2 else spread
    by_mode = variances[len(basis.mean_axes) :].reshape(-1, 2).sum(1)
    return {"energy": by_mode.numpy() * basis.squared_speeds}


def truth_series(twin: Twin) -> dict[str, np.ndarray]:
    """Gather the truth of the twin's first seed for figures.

    Whole states are kept only inside the window, whose length the flow's protocol sets. Over the rest of the record,
    only the probes and each mode's energy are kept.
    """
    twin = twin.select(twin.seeds[:1])
    basis = twin.basis
    problem = twin.problem
    window = problem.window
    frames = twin.states_at(problem.frames)[0]
    return {
        **basis.to_arrays(),
        **({} if problem.flow.linear_model is None else model_series(problem.flow.linear_model)),
        "labels": np.array(basis.labels),
        "window_times": twin.times_at(window).numpy(),
        "window_states": _small(twin.states_at(window)[0]),
        "window_positions": _small(twin.paths_at(window)[0] % math.tau),
        "probes": probes(basis),
        "times": twin.times_at(problem.frames).numpy(),
        "probe_states": _small(frames[:, probes(basis)]),
        "energy": basis.modes(frames).var(0).numpy() * basis.squared_speeds,
    }


class WindowSeries:
    """Collects one run's means at the `steps` of the window, and its spread at the truth's probes.

    The spread of a finite number of `members` is widened to the error that it claims for their mean.
    """

    def __init__(self, truth_basis: Basis, basis: Basis, steps: np.ndarray, members: float = math.inf) -> None:
        self._members = members if members > 1 else math.inf
        self._basis = basis
        self._readout = torch.from_numpy(projection(basis, truth_basis)[probes(truth_basis)].toarray())
        self._frames = {step: frame for frame, step in enumerate(steps)}
        self._means = torch.full((len(steps), basis.size), math.nan, dtype=torch.float64)
        self._variances: dict[int, Tensor] = {}

    def add(self, step: int, estimate: Estimate | Ensemble) -> None:
        """Take the run's estimate at a step, in float64 on the CPU and without a batch axis, if it is in the window."""
        if (frame := self._frames.get(step)) is not None:
            self._means[frame] = estimate.mean
            if (variances := estimate.covariance_of(self._readout[:, None])) is not None:
                members = len(estimate.members) if isinstance(estimate, Ensemble) else self._members
                self._variances[frame] = variances.flatten() * error_factor(members) ** 2

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays to store. A probe that the filter's basis lacks is NaN, and so is a step with no estimate."""
        is_estimated = self._readout.abs().sum(-1) > 1e-12
        arrays = {
            "window_mean": self._means,
            "probe_mean": (self._means @ self._readout.T).where(is_estimated, math.nan),
        }
        if self._variances:
            variances = torch.stack([self._variances[index] for index in range(len(self._means))])
            arrays["probe_std"] = variances.sqrt().where(is_estimated, math.nan)
        return self._basis.to_arrays() | {name: _small(tensor) for name, tensor in arrays.items()}
