"""The serial ensemble adjustment Kalman filter."""

import math

import torch
from torch import Tensor

from lagtorch.filters.ensemble.algebra import worst_condition
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.ensemble.tiles import Neighbourhoods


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
        neighbourhoods = measurements._neighbourhoods()
        # A localised state waits until the predictions are done, so that each tile can skip the distant observations.
        mean = torch.cat([-innovation, centre], -1) if neighbourhoods is None else -innovation
        anomalies = torch.cat([spread, ensemble - centre], -1) if neighbourhoods is None else spread
        taper = measurements.taper
        if taper is not None:
            taper = torch.nn.functional.pad(taper, (0, mean.shape[-1] - count), value=1.0)
        adjustments = []
        for index in range(count):
            own = slice(index, index + 1)
            covariance = torch.bmm(anomalies[..., own].mT, anomalies)
            total = covariance[..., own] + 1
            shrunk = anomalies[..., own] / (1 + total.rsqrt())
            gain = covariance / total if taper is None else covariance / total * taper[:, own]
            adjustments.append((total, anomalies[..., own], shrunk, mean[..., own]))
            mean = torch.addcmul(mean, mean[..., own], gain, value=-1)
            anomalies = torch.addcmul(anomalies, shrunk, gain, value=-1)
        totals, *others = zip(*adjustments, strict=True)
        total = torch.cat(totals, -1)
        if neighbourhoods is None:
            analysis = (mean + anomalies)[..., count:]
        else:
            predictions, shrunk, excess = (torch.cat(each, -1) for each in others)
            analysis = centre + _adjust_locally(ensemble - centre, predictions / total, shrunk + excess, neighbourhoods)
        # If earlier observations cancelled nearly all of a prediction's spread, only rounding was left of it.
        shrinkage = (spread.square().sum(1, keepdim=True) / total).amax(-1, keepdim=True)
        return analysis.where(shrinkage < worst_condition(ensemble.dtype) ** 2, math.nan)


def _adjust_locally(anomalies: Tensor, regressors: Tensor, changes: Tensor, neighbourhoods: Neighbourhoods) -> Tensor:
    """Take `x <- x - rho (g'x) c` for each observation in turn, in all the tiles at once. rho is the taper.

    Args:
        anomalies: The members less the forecast's mean, `[B, E, G]`.
        regressors: g, which is `y / (p + r)` at each observation's turn, `[B, E, m]`.
        changes: c, the multiple of the gain that each member loses, `[B, E, m]`.
        neighbourhoods: The tiles and their observations.

    Returns:
        The analysed members less the forecast's mean.
    """
    tiles = neighbourhoods.cut(anomalies)
    values = tiles.flatten(-2)
    tapers = neighbourhoods.taper.tile(tiles.shape[-2]).split(1, 2)
    nearby = (neighbourhoods.nearby(each.mT).split(1, 2) for each in (regressors, changes))
    for index, (regressor, change) in enumerate(zip(*nearby, strict=True)):
        gain = regressor @ values * tapers[index // neighbourhoods.each]
        values = torch.addcmul(values, change.mT, gain, value=-1)
    return neighbourhoods.join(values.view_as(tiles))
