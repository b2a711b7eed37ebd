"""The deterministic ensemble Kalman filter."""

from torch import Tensor

from lagtorch.filters.ensemble.algebra import half_gain_update
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.measurements import Measurements


class DEnKF(EnsembleFilter):
    """The filter of Sakov and Oke (2008).

    The mean takes `K d` and the anomalies `-K Y / 2`, where K is the ensemble's gain, d the innovation and Y the
    anomalies of the predictions. That leaves a little more spread than the Kalman update does, by `K Y'Y K' / 4`
    over E - 1, and needs no matrix square root.
    """

    analyses_tracers = True

    def analyse(self, ensemble: Tensor, measurements: Measurements) -> Tensor:
        """Apply the whole gain to the mean and half of it to the anomalies."""
        return half_gain_update(ensemble, measurements)
