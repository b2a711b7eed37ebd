"""Scores of the mean. Fields are [times, components], and each score is given for every component."""

from torch import Tensor


def deviation(field: Tensor) -> Tensor:
    return (field - field.mean(0)).square().mean(0).sqrt()


def varies(field: Tensor) -> Tensor:
    """Which components change over time by more than rounding."""
    return deviation(field) > 1e-9 * field.abs().amax().clamp(min=1e-300)


def normalised_error(estimate: Tensor, truth: Tensor) -> Tensor:
    return (estimate - truth).square().mean(0).sqrt() / deviation(truth)


def correlation(estimate: Tensor, truth: Tensor) -> Tensor:
    """NaN where the estimate is constant."""
    covariance = ((estimate - estimate.mean(0)) * (truth - truth.mean(0))).mean(0)
    return (covariance / (deviation(estimate) * deviation(truth))).where(varies(estimate), float("nan"))
