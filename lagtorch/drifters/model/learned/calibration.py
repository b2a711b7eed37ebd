r"""Scaling the posterior's standard deviations by cross-validation, so that intervals hold near tracks and far away.

Let $e$ be the share of the flow's prior variance that the steps leave unexplained at a site. The *closeness*
$c = 1 - \sqrt{e}$ falls from 1 on the tracks to 0 far from them. The noise's standard deviation is multiplied by
$f = f_\text{far} (f_\text{near} / f_\text{far})^c$, and the flow's by $f \rho^c$. The ratio $\rho \le 1$ allows for the
mean being conditioned on more steps than the variance. These forms are lagtorch's own.
"""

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
    """The errors of cross-validation: how well P steps were predicted from other tracks."""

    absolute: np.ndarray  # [P, 2] error of each component, a speed
    flow_variance: np.ndarray  # [P, 2] the part of its predicted variance that is due to the flow
    noise: np.ndarray  # [P, 1] and the part that is due to the tracer
    unexplained: np.ndarray  # [P] the share of the flow's variance that the other tracks left
    local_scale: np.ndarray  # [P] the local variance scale, which both variances include


def fit_std_ratio(ratios: np.ndarray, unexplained: np.ndarray) -> float:
    r"""Find how much narrower the error bars are for the many steps of the mean than for the few of the variance.

    Hidden steps cannot tell this where their own noise is larger than the error of the flow. The ratios $r_i$ are
    fitted by $\rho^{2 c_i}$, by ridge regression in their logarithms:

    $$ \log \rho = \tfrac12 \sum_i c_i \log r_i / (1 + \sum_i c_i^2). $$

    Args:
        ratios: The variance given the many steps over that given the few, `[N]`, at N sites.
        unexplained: The share `[N]` of the flow's variance that the few leave there.

    Returns:
        The ratio $\rho$ of the standard deviations where the steps explain all of the flow.
    """
    closeness = _closeness(unexplained)
    logarithms = np.log(ratios.clip(_SMALLEST_FACTOR**2, 1)) / 2
    return float(np.exp(closeness @ logarithms / (closeness @ closeness + 1)))


def _closeness(unexplained: np.ndarray) -> np.ndarray:
    """The closeness c `[N]` at sites where this share `[N]` of the flow's variance is unexplained."""
    return 1 - np.sqrt(np.clip(unexplained, 0, 1))


@dataclass(frozen=True)
class Calibration:
    """Factors on the model's standard deviations."""

    near: float = 1.0  # where the steps explain all of the flow
    far: float = 1.0  # where they explain nothing
    median_scale: float = 1.0  # the median local variance scale along the tracks
    std_ratio: float = 1.0  # rho, on the flow's part alone; see `fit_std_ratio`
    energy_share: float = 0.0  # b, the share of the flow's error variance that follows the local energy
    usual_energy: float = 1.0  # the median squared speed of the steps

    def factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the factor f `[N]` where this share `[N]` of the flow's variance is unexplained."""
        return self.far * (self.near / self.far) ** _closeness(unexplained)

    def flow_factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the whole factor `[N]` for the flow itself, which includes `std_ratio`."""
        return self.factor(unexplained) * self.std_ratio ** _closeness(unexplained)

    def energy_factor(self, mean: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
        """Return the factor `[N]` on the flow's standard deviation where its estimate is `mean` `[N, 2]`."""
        energy = np.sum(mean**2, axis=1) / self.usual_energy + unexplained
        return np.sqrt(1 + self.energy_share * (energy - 1))

    @classmethod
    def fit(cls, folds: Sequence[Errors], prior_errors: np.ndarray, least_std_ratio: float = 1.0) -> "Calibration":
        """Find the factors with which the intervals have the stated COVERAGE.

        Args:
            folds: The errors of cross-validation, which set the factor near the tracks.
            prior_errors: The absolute values `[S, 2]` of the steps' components, in prior standard deviations. They are
                the errors of the prior mean, and so set the factor far from the tracks.
            least_std_ratio: The lower bound of `std_ratio`. Where the errors are larger than the model says, that ratio
                rises towards 1 before the noise is scaled up, since they may be the flow's.

        Returns:
            The factors, or ones if the errors are too few.
        """
        if sum(len(fold.local_scale) for fold in folds) < _FEWEST_ERRORS:
            return cls()
        errors = Errors._make(np.concatenate(column) for column in zip(*folds, strict=True))
        far = max(float(np.quantile(prior_errors, COVERAGE)) / INTERVAL, 1.0)
        median_scale = float(np.median(errors.local_scale))

        def with_flow_factor(on_tracks: float) -> "Calibration":
            std_ratio = float(np.clip(on_tracks, least_std_ratio, 1))
            return cls(on_tracks / std_ratio, far, median_scale, std_ratio)

        def surplus(on_tracks: float) -> float:
            trial = with_flow_factor(on_tracks)
            of_flow = errors.flow_variance * trial.flow_factor(errors.unexplained)[:, None] ** 2
            of_tracer = errors.noise * trial.factor(errors.unexplained)[:, None] ** 2
            return INTERVAL - float(np.quantile(errors.absolute / np.sqrt(of_flow + of_tracer), COVERAGE))

        smallest = _SMALLEST_FACTOR * least_std_ratio
        if surplus(smallest) >= 0:
            return with_flow_factor(smallest)
        if surplus(_LARGEST_FACTOR) <= 0:
            return with_flow_factor(_LARGEST_FACTOR)
        return with_flow_factor(brentq(surplus, smallest, _LARGEST_FACTOR))
