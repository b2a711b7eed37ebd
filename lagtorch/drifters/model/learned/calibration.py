"""Scaling the error bars so that their intervals hold, both near the tracks and far from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

COVERAGE = 0.9
INTERVAL = float(norm.ppf((1 + COVERAGE) / 2))  # half-width in standard deviations

_FEWEST_ERRORS = 40
_SMALLEST_FACTOR = 0.1
_LARGEST_FACTOR = 100.0


class Errors(NamedTuple):
    """How well P steps were predicted from other tracks."""

    size: np.ndarray  # [P, 2] of each component's error, in predicted standard deviations
    unexplained: np.ndarray  # [P] the share of the flow's variance that the other tracks left
    level: np.ndarray  # [P] the local error level


@dataclass(frozen=True)
class Calibration:
    """Factors on the model's standard deviations."""

    near: float = 1.0  # where the steps explain all of the flow
    far: float = 1.0  # where they explain nothing
    usual_level: float = 1.0  # the median local error level along the tracks

    def factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the factor where this share of the flow's variance is unexplained."""
        return self.near * (self.far / self.near) ** np.sqrt(np.clip(unexplained, 0, 1))

    @classmethod
    def fit(cls, trials: list[Errors], speeds: np.ndarray) -> "Calibration":
        """Find the factors with which the intervals have the stated COVERAGE.

        Args:
            trials: The errors of cross-validation, which set the factor near the tracks.
            speeds: The sizes `[S, 2]` of the steps' components, in prior standard deviations. They are the errors of
                an estimate that knows nothing, and so set the factor far from the tracks.

        Returns:
            The factors, or ones if the errors are too few.
        """
        if sum(len(trial.level) for trial in trials) < _FEWEST_ERRORS:
            return cls()
        size, unexplained, level = (np.concatenate(column) for column in zip(*trials, strict=True))
        far = max(float(np.quantile(speeds, COVERAGE)) / INTERVAL, 1.0)

        def surplus(near: float) -> float:
            scaled = size / cls(near, far).factor(unexplained)[:, None]
            return INTERVAL - float(np.quantile(scaled, COVERAGE))

        if surplus(_SMALLEST_FACTOR) >= 0:
            near = _SMALLEST_FACTOR
        elif surplus(_LARGEST_FACTOR) <= 0:
            near = _LARGEST_FACTOR
        else:
            near = brentq(surplus, _SMALLEST_FACTOR, _LARGEST_FACTOR)
        return cls(near, far, float(np.median(level)))
