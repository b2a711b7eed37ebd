"""What is done to an ensemble's spread before and after an analysis. Ensembles are `[B, E, n]`."""

import torch
from torch import Tensor

from lagtorch.filters.ensemble.algebra import centred
from lagtorch.filters.ensemble.measurements import Measurements

_PRIOR_VARIANCE = 0.04**2  # of the adaptive factor on the covariance; it sets how fast that factor moves


def inflate(ensemble: Tensor, factor: Tensor) -> Tensor:
    """Multiply the anomalies by `factor`, which is the same for all members, and keep the mean."""
    return torch.lerp(ensemble.mean(1, keepdim=True), ensemble, factor)


def adapt_inflation(factor: Tensor, measurements: Measurements, count: Tensor) -> Tensor:
    """Move the inflation toward the one that explains the innovations (Miyoshi, 2011).

    If the covariance should be multiplied by a, the innovations d have `E[d' R^-1 d] = a s + p`, where p counts the
    observations and s sums their predicted variances over R. One analysis thus measures a as `(d' R^-1 d - p) / s`,
    with variance `2 (a s + p)^2 / (p s^2)`. A scalar Kalman update joins that to the previous a.

    Args:
        factor: The previous factor on the anomalies, `sqrt(a)`, as `[B, 1, 1]`.
        measurements: With predictions that are not yet inflated.
        count: p, `[B, 1, 1]`. A run with no observation keeps its factor.

    Returns:
        The new factor, which is at least 1, as `[B, 1, 1]`.
    """
    spread, innovation = measurements.whitened()
    predicted = spread.square().sum((1, 2), keepdim=True)
    misfit = innovation.square().sum(2, keepdim=True) * (spread.shape[1] - 1)
    previous = factor.square()
    expected = previous * predicted + count
    weight = _PRIOR_VARIANCE * count * predicted
    total = (weight * predicted + 2 * expected.square()).where(count > 0, 1.0)
    return (previous + weight * (misfit - expected) / total).clamp(min=1).sqrt()


def relax(analysis: Tensor, forecast: Tensor, share: float) -> Tensor:
    """Give each entry back this `share` of the standard deviation that it lost (Whitaker and Hamill, 2012)."""
    after = analysis.std(1, keepdim=True)
    lost = forecast.std(1, keepdim=True) - after
    mean = analysis.mean(1, keepdim=True)
    # An entry that all members share has only rounding for a spread, and dividing by that would ruin a gradient.
    rounding = torch.finfo(after.dtype).eps * mean.detach().abs() + torch.finfo(after.dtype).tiny
    return torch.addcmul(analysis, analysis - mean, lost / after.maximum(rounding), value=share)


def random_rotation(noise: Tensor) -> Tensor:
    """Draw a rotation of the members that keeps their mean and covariance.

    Args:
        noise: Standard normals, `[B, E, E - 1]`.

    Returns:
        Matrices `[B, E, E]`, which multiply an ensemble from the left.
    """
    members = noise.shape[1]
    frame, triangle = torch.linalg.qr(centred(noise))
    frame = frame * triangle.diagonal(0, -2, -1).sign()[:, None]  # these signs make every rotation equally likely
    centring = centred(torch.eye(members, dtype=noise.dtype, device=noise.device))
    # E - 1 coordinates hold the anomalies: those left by the reflection that takes their sum to the last member.
    coordinates = centring[:-1] - centring[-1:] / (1 + members**0.5)
    return 1 / members + frame @ coordinates
