"""The ensemble transform Kalman filter."""

from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import Given
from lagtorch.filters.ensemble.algebra import transform
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.measurements import Measurements


class ETKF(EnsembleFilter):
    """The filter of Bishop, Etherton and Majumdar (2001), with the symmetric square root.

    The analysed members are combinations of the forecast's. Their mean and covariance are exactly the Kalman update
    of the forecast's mean and covariance.
    """

    analyses_tracers = True

    def check(self, flow: Given) -> None:
        """Refuse a radius, since one transform serves the whole square."""
        if self.radius is not None:
            raise LagtorchError("it cannot be localised, so it takes no radius. Use letkf, or radius=null.")

    def analyse(self, ensemble: Tensor, measurements: Measurements) -> Tensor:
        """Transform the anomalies about the forecast's mean."""
        mean = ensemble.mean(1, keepdim=True)
        return mean + transform(ensemble - mean, *measurements.whitened())
