"""What an estimate of the flow offers, whether its model was learned or named."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.parallel import Progress, silent

Description = dict[str, object]  # a model as summary.json holds it; docs/drifters.md lists the keys


class Prediction(NamedTuple):
    """The flow at N sites, along the plane's axes."""

    mean: np.ndarray  # [N, 2]
    covariance: np.ndarray  # [N, 2, 2]
    unexplained: np.ndarray  # [N] the share of the flow's variance that the tracks leave; NaN if it is not known
    derivatives: np.ndarray  # [N, F] the means of the sites' readouts; NaN off the grid
    derivative_variance: np.ndarray  # [N, F]

    @classmethod
    def unknown(cls, sites: Sites) -> "Prediction":
        """Make a prediction that is NaN at all these sites, to be filled in."""
        shapes = (2,), (2, 2), (), (sites.values - 2,), (sites.values - 2,)
        return cls(*(np.full((len(sites), *shape), np.nan) for shape in shapes))


class Field(ABC):
    """An estimate of the flow from a set of tracks."""

    @abstractmethod
    def predict(self, sites: Sites, progress: Progress = silent) -> Prediction:
        """Predict the flow at these sites, and tell `progress` the share of the work that is done."""

    @abstractmethod
    def predict_steps(self, steps: DrifterSteps) -> tuple[np.ndarray, np.ndarray | None]:
        """Predict the mean and, if it is known, the variance `[S, 2]` of other tracers' steps, with their noise."""

    @abstractmethod
    def describe(self) -> Description:
        """Give the model as summary.json holds it."""
