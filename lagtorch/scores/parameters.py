"""The options of the flow that an ensemble has learned, against their true values."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor


class ParameterScorer:
    """Follows one run's estimates of some options. Each entry of a list counts as a number of its own.

    Args:
        truth: The true value of each of the flow's options.
    """

    def __init__(self, truth: Mapping[str, Tensor]) -> None:
        self._truth = truth
        self._names: list[str] = []
        self._true_values = np.zeros(0)
        self._members: dict[float, np.ndarray] = {}

    def add(self, time: float, parameters: Mapping[str, Tensor]) -> None:
        """Take each member's value `[E, ...]` of each learned option at one time."""
        columns = [values.reshape(len(values), -1) for values in parameters.values()]
        self._members[time] = torch.cat(columns, 1).detach().to("cpu", torch.float64).numpy()
        if self._names:
            return
        for name, values in parameters.items():
            shape = values.shape[1:]
            self._names += [name + "".join(f"[{place}]" for place in index) for index in np.ndindex(*shape)]
            truth = self._truth.get(name)
            is_known = truth is not None and truth.shape == shape
            true_values = self._truth[name].detach().cpu().numpy() if is_known else np.full(shape, np.nan)
            self._true_values = np.append(self._true_values, true_values)

    def scores(self, time: float) -> dict[str, float]:
        """Give `error_parameters`, the RMS of log(estimate / truth) at this time. The estimate is the members' mean.

        A number that is zero in both is left out. There is no score if any other ratio is not positive and finite.
        """
        if time not in self._members:
            return {}
        estimate = self._members[time].mean(0)
        counts = (estimate != 0) | (self._true_values != 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.sqrt(np.mean(np.log(estimate[counts] / self._true_values[counts]) ** 2))
        return {"error_parameters": float(error)} if np.isfinite(error) else {}

    def series(self) -> dict[str, np.ndarray]:
        """Give the names and true values `[P]`, the times `[T]`, and the members' mean and spread `[T, P]`."""
        if not self._members:
            return {}
        times = sorted(self._members)
        members = np.stack([self._members[time] for time in times])
        return {
            "parameter_names": np.array(self._names),
            "parameter_truth": self._true_values,
            "parameter_times": np.array(times, np.float32),
            "parameter_mean": members.mean(1).astype(np.float32),
            "parameter_std": members.std(1, ddof=1).astype(np.float32),
        }
