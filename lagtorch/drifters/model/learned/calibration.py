r"""Scaling the posterior's standard deviations by cross-validation, so that intervals hold near tracks and far away.

Let $e$ be the share of the flow's prior variance that the steps leave unexplained at a site. The *closeness*
$c = 1 - \sqrt{e}$ falls from 1 on the tracks to 0 far from them. The noise's standard deviation is multiplied by
$f = f_\text{far} (f_\text{near} / f_\text{far})^c$, and the flow's by $f \rho^c$. The ratio $\rho \le 1$ allows for the
mean being conditioned on more steps than the variance.

The flow's variance also follows the local energy $E$: the squared speed of the estimate, over that of the median step.
It is multiplied by

$$ \frac{1 + s E + 2 \max(E - 5, 0)}{1 + 0.4 s (1 - e)} \, m^{2 c (1 - c)}, \qquad s = 16 e^{3/2}. $$

The estimate is shrunk towards zero, and the more so the larger $e$ is. The terms in $s$ allow for fast water being
faster than it seems, and slow water slower. The last term of the numerator is for water that is faster than a flow
with the same statistics everywhere would often be, such as a jet. Tracks in a jet follow each other, so hiding some of
them does not show how little is known beside them. The factor $m$ then restores the cover at middling distances. These
forms are lagtorch's own, and their constants were fitted to the made-up currents of benchmarks/known_currents.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

COVERAGE = 0.9
INTERVAL = float(norm.ppf((1 + COVERAGE) / 2))  # half-width in standard deviations

_FEWEST_ERRORS = 40
_SMALLEST_FACTOR = 0.1
_LARGEST_FACTOR = 100.0
_SHRINKAGE_WEIGHT = 16.0
_NEUTRAL_ENERGY = 0.4
_JET_ENERGY = 5.0
_JET_WEIGHT = 2.0
_LEAST_WEIGHT = 0.01  # with less, no hidden step is at a middling distance, and m stays 1
_MIDDLE_PULL = 0.01  # the cover that is given up to bring log m nearer to 0 by one


class Errors(NamedTuple):
    """The errors of cross-validation: how well P steps were predicted from other tracks."""

    absolute: np.ndarray  # [P, 2] error of each component, a speed
    flow_variance: np.ndarray  # [P, 2] the part of its predicted variance that is due to the flow
    noise: np.ndarray  # [P, 1] and the part that is due to the tracer
    unexplained: np.ndarray  # [P] the share of the flow's variance that the other tracks left
    local_scale: np.ndarray  # [P] the local variance scale, which both variances include
    estimate: np.ndarray  # [P, 2] the velocity that was predicted, before a coast steers it
    speed: np.ndarray  # [P] that of the step itself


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


def _middling(unexplained: np.ndarray) -> np.ndarray:
    """The weight 2 c (1 - c), `[N]`, which is zero on the tracks and far from them."""
    closeness = _closeness(unexplained)
    return 2 * closeness * (1 - closeness)


def _join(folds: Sequence[Errors]) -> Errors:
    return Errors._make(np.concatenate(column) for column in zip(*folds, strict=True))


@dataclass(frozen=True)
class Calibration:
    """Factors on the model's standard deviations."""

    near: float = 1.0  # where the steps explain all of the flow
    far: float = 1.0  # where they explain nothing
    median_scale: float = 1.0  # the median local variance scale along the tracks
    std_ratio: float = 1.0  # rho, on the flow's part alone; see `fit_std_ratio`
    middle: float = 1.0  # m
    usual_energy: float = math.inf  # the median squared speed of the steps; with infinity, E is not followed

    def factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the factor f `[N]` where this share `[N]` of the flow's variance is unexplained."""
        return self.far * (self.near / self.far) ** _closeness(unexplained)

    def flow_factor(self, unexplained: np.ndarray) -> np.ndarray:
        """Return the whole factor `[N]` for the flow itself, which includes `std_ratio`."""
        return self.factor(unexplained) * self.std_ratio ** _closeness(unexplained)

    def energy_factor(self, mean: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
        """Return the factor `[N]` on the flow's standard deviation where its estimate is `mean` `[N, 2]`."""
        if math.isinf(self.usual_energy):
            return np.ones(len(mean))
        energy = np.sum(mean**2, axis=1) / self.usual_energy
        shrinkage = _SHRINKAGE_WEIGHT * unexplained**1.5
        widening = 1 + shrinkage * energy + _JET_WEIGHT * np.maximum(energy - _JET_ENERGY, 0)
        widening /= 1 + shrinkage * _NEUTRAL_ENERGY * (1 - unexplained)
        return np.sqrt(widening * self.middle ** _middling(unexplained))

    def following_energy(self, folds: Sequence[Errors], usual_energy: float) -> "Calibration":
        """Let the intervals follow the local energy, and find the factor m with which they have the stated COVERAGE.

        Args:
            folds: The errors of cross-validation. The fastest quarter of their steps counts double.
            usual_energy: The median squared speed of the steps.
        """
        errors = _join(folds)
        widened = replace(self, usual_energy=usual_energy)
        weights = _middling(errors.unexplained) * (1 + (errors.speed > np.quantile(errors.speed, 0.75)))
        if len(weights) < _FEWEST_ERRORS or weights.mean() < _LEAST_WEIGHT:
            return widened
        of_flow = errors.flow_variance * self.flow_factor(errors.unexplained)[:, None] ** 2
        of_tracer = errors.noise * self.factor(errors.unexplained)[:, None] ** 2

        def surplus(logarithm: float) -> float:
            factor = replace(widened, middle=math.exp(logarithm)).energy_factor(errors.estimate, errors.unexplained)
            ratios = errors.absolute**2 / (INTERVAL**2 * (of_flow * factor[:, None] ** 2 + of_tracer))
            # Whether an interval holds is rounded off, so that the result depends smoothly on the errors.
            cover = np.average(np.mean(1 / (1 + np.minimum(ratios, 10) ** 20), axis=1), weights=weights)
            # The factor m may take back what the local energy adds to the mean variance, but no more.
            return min(float(cover) - COVERAGE + _MIDDLE_PULL * logarithm, float(np.mean(factor**2)) - 1)

        return replace(widened, middle=math.exp(brentq(surplus, -1 / _MIDDLE_PULL, 1 / _MIDDLE_PULL)))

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
        errors = _join(folds)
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
