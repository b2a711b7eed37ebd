"""The serial ensemble adjustment Kalman filter."""

import math

import torch
from torch import Tensor

from lagtorch.filters.ensemble.algebra import worst_condition
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.measurements import Measurements


class EAKF(EnsembleFilter):
    """The filter of Anderson (2001), which takes one observation at a time.

    An observation of variance r, whose predictions have anomalies y and variance p, has the gain
    `K = cov(x, y) / (p + r)`. The mean takes `K d`, where d is the innovation, and the anomalies take
    `-K y / (1 + sqrt(r / (p + r)))`. The predictions of the other observations are updated like the state.
    """

    analyses_tracers = True

    def analyse(self, ensemble: Tensor, measurements: Measurements) -> Tensor:
        """Adjust the state and the predictions to each observation in turn."""
        # In whitened units r is 1, and a sum over the members is a covariance.
        spread, innovation = measurements.whitened()
        count = spread.shape[-1]
        centre = ensemble.mean(1, keepdim=True)
        mean = torch.cat([-innovation, centre], -1)
        anomalies = torch.cat([spread, ensemble - centre], -1)
        tapers = _joint_taper(ensemble, measurements)
        totals = []
        for index in range(count):
            own = slice(index, index + 1)
            covariance = torch.bmm(anomalies[..., own].mT, anomalies)
            total = covariance[..., own] + 1
            totals.append(total)
            gain = covariance / total if tapers is None else covariance / total * tapers[:, own]
            mean = torch.addcmul(mean, mean[..., own], gain, value=-1)
            anomalies = torch.addcmul(anomalies, anomalies[..., own] / (1 + total.rsqrt()), gain, value=-1)
        # If earlier observations cancelled nearly all of a prediction's spread, only rounding was left of it.
        shrinkage = (spread.square().sum(1, keepdim=True) / torch.cat(totals, -1)).amax(-1, keepdim=True)
        is_sound = shrinkage < worst_condition(ensemble.dtype) ** 2
        return (mean + anomalies)[..., count:].where(is_sound, math.nan)


def _joint_taper(ensemble: Tensor, measurements: Measurements) -> Tensor | None:
    """The taper from each observation to the predictions and the state: [B, m, m + n]."""
    if measurements.taper is None and measurements.state_taper is None:
        return None
    batch, _, count = measurements.predicted.shape
    joint = ensemble.new_ones(batch, count, count + ensemble.shape[-1])
    if measurements.taper is not None:
        joint[..., :count] = measurements.taper
    if measurements.state_taper is not None:
        joint[..., count:] = measurements.state_taper.mT
    return joint
