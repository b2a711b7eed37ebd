"""Scaling the error bars so that their intervals hold, both near the tracks and far from them."""

from collections.abc import Sequence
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

    size: np.ndarray  # [P, 2] of each component's error
    flow_variance: np.ndarray  # [P, 2] the part of its predicted variance that is due to the flow
    noise: np.ndarray  # [P, 1] and the part that is due to the tracer
    unexplained: np.ndarray  # [P] the share of the flow's variance that the other tracks left
    level: np.ndarray  # [P] the local error level


def find_tightening(ratios: np.ndarray, unexplained: np.ndarray) -> float:
    """Find how much narrower the error bars are for all the steps of the mean than for the few of a small cell.

    Hidden steps cannot tell this where their own noise is larger than the error of the flow.

    Args:
        ratios: The variance given the many steps over that given the few, at N sites.
        unexplained: The share of the flow's variance that the few leave there, `[N]`.

    Returns:
        The factor on standard deviations where the steps explain all of the flow, by least squares in its logarithm.
    """
    closeness = _closeness(unexplained)
    logarithms = np.log(ratios.clip(_SMALLEST_FACTOR**2, 1)) / 2
    return float(np.exp(closeness @ logarithms / (closeness @ closeness + 1)))


def _closeness(unexplained: np.ndarray) -> np.ndarray:
    """This falls from 1 on the tracks to 0 far from them."""
    return 1 - np.sqrt(np.clip(unexplained, 0, 1))


@dataclass(frozen=True)
class Calibration:
    """Factors on the model's standard deviations."""

    near: float = 1.0  # where the steps explain all of the flow
    far: float = 1.0  # where they explain nothing
    usual_level: float = 1.0  # the median local error level along the tracks
    tightening: float = 1.0  # on the flow's part alone; see `find_tightening`

    def factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the factor where this share of the flow's variance is unexplained."""
        return self.far * (self.near / self.far) ** _closeness(unexplained)

    def flow_factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the whole factor for the flow itself, with the tightening."""
        return self.factor(unexplained) * self.tightening ** _closeness(unexplained)

    @classmethod
    def fit(cls, trials: Sequence[Errors], speeds: np.ndarray, tightest: float = 1.0) -> "Calibration":
        """Find the factors with which the intervals have the stated COVERAGE.

        Args:
            trials: The errors of cross-validation, which set the factor near the tracks.
            speeds: The sizes `[S, 2]` of the steps' components, in prior standard deviations. They are the errors of
                an estimate that knows nothing, and so set the factor far from the tracks.
            tightest: The least tightening. Where the errors are larger than the model says, it is given up before
                the noise is blamed, since they may be the flow's.

        Returns:
            The factors, or ones if the errors are too few.
        """
        if sum(len(trial.level) for trial in trials) < _FEWEST_ERRORS:
            return cls()
        errors = Errors._make(np.concatenate(column) for column in zip(*trials, strict=True))
        far = max(float(np.quantile(speeds, COVERAGE)) / INTERVAL, 1.0)
        usual_level = float(np.median(errors.level))

        def with_flow_factor(on_tracks: float) -> "Calibration":
            tightening = float(np.clip(on_tracks, tightest, 1))
            return cls(on_tracks / tightening, far, usual_level, tightening)

        def surplus(on_tracks: float) -> float:
            trial = with_flow_factor(on_tracks)
            of_flow = errors.flow_variance * trial.flow_factor(errors.unexplained)[:, None] ** 2
            of_tracer = errors.noise * trial.factor(errors.unexplained)[:, None] ** 2
            return INTERVAL - float(np.quantile(errors.size / np.sqrt(of_flow + of_tracer), COVERAGE))

        smallest = _SMALLEST_FACTOR * tightest
        if surplus(smallest) >= 0:
            return with_flow_factor(smallest)
        if surplus(_LARGEST_FACTOR) <= 0:
            return with_flow_factor(_LARGEST_FACTOR)
        return with_flow_factor(brentq(surplus, smallest, _LARGEST_FACTOR))
