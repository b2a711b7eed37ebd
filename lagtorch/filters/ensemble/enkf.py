"""The ensemble Kalman filter with perturbed observations."""

from torch import Tensor

from lagtorch.filters.ensemble.algebra import apply_gain, centred
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.measurements import Measurements


class EnKF(EnsembleFilter):
    """The stochastic filter of Burgers, van Leeuwen and Evensen (1998).

    Each member takes `x += K (y + e - h)`, where K is the ensemble's gain, y the observation, h the member's
    prediction of it, and e the member's own draw of the observation's error. The draws are centred, so the mean gets
    the Kalman update exactly.
    """

    analyses_tracers = True

    def analyse(self, ensemble: Tensor, measurements: Measurements) -> Tensor:
        """Move each member toward its own perturbed copy of the observations."""
        errors = measurements.variance.sqrt()[:, None] * centred(measurements.noise)
        innovations = measurements.observed[:, None] + errors - measurements.predicted
        return ensemble + apply_gain(innovations, ensemble, measurements)
