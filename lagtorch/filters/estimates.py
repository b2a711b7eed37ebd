"""What a filter says about the state at one time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError

Runs = int | slice

_ROUNDING = 1e-4


class Estimate(NamedTuple):
    """A mean, with a covariance, its diagonal alone, or neither.

    Attributes:
        mean: The coefficients, `[B, n]`.
        covariance: Their covariance, `[B, n, n]`.
        variance: Their variances, `[B, n]`, for a filter that keeps no covariance.
        log_likelihood: The logarithm of the density of the tracks so far, `[B]`.
    """

    mean: Tensor
    covariance: Tensor | None = None
    variance: Tensor | None = None
    log_likelihood: Tensor | None = None

    def select(self, runs: Runs) -> "Estimate":
        """Copy some runs of the batch to the CPU in float64. A single number drops the batch axis."""
        rest = (None if tensor is None else _copy_to_cpu(tensor[runs]) for tensor in self[1:])
        return Estimate(_copy_to_cpu(self.mean[runs]), *rest)


class Ensemble(NamedTuple):
    """An estimate given by equally likely states. It needs no n x n matrix, so it suits large flows.

    Attributes:
        members: The states, `[B, E, n]`.
    """

    members: Tensor

    @property
    def mean(self) -> Tensor:
        """The mean of the members, `[B, n]`."""
        return self.members.mean(-2)

    def moments(self) -> Estimate:
        """Compute the members' mean and their sample covariance."""
        mean = self.mean
        anomalies = self.members - mean[..., None, :]
        return Estimate(mean, anomalies.mT @ anomalies / (self.members.shape[-2] - 1))

    def select(self, runs: Runs) -> "Ensemble":
        """Copy some runs of the batch to the CPU in float64. A single number drops the batch axis."""
        return Ensemble(_copy_to_cpu(self.members[runs]))


class Snapshot(NamedTuple):
    """A filter's answer for one of the times that it was asked about.

    Attributes:
        index: Which of those times it is.
        estimate: The estimate at that time.
        forecast: The mean `[B, n]` after a further `lead` time units without data, if a lead was asked for.
    """

    index: int  # type: ignore[assignment]  # hides tuple.index
    estimate: Estimate | Ensemble
    forecast: Tensor | None = None


def read_estimate(name: str, state: object) -> Estimate | Ensemble:
    """Take the fields of an estimate from any state that has them. `name` is the filter's, for the message."""
    if isinstance(state, Estimate | Ensemble):
        return state
    mean = getattr(state, "mean", None)
    if mean is None or callable(mean):
        raise LagtorchError(
            f"{name}: init and step must return a state whose `mean` is a tensor, such as lagtorch.Estimate, "
            f"not {_describe(state)}."
        )
    return Estimate._make(getattr(state, field, None) for field in Estimate._fields)


def check_shapes(name: str, estimate: Estimate | Ensemble, batch: int, size: int) -> None:
    """Refuse an estimate whose fields are not tensors for `batch` runs of `size` coefficients."""
    if isinstance(estimate, Ensemble):
        count = estimate.members.shape[1:2] if isinstance(estimate.members, Tensor) else []
        shapes = [[batch, *count, size]]
    else:
        shapes = [[batch, size], [batch, size, size], [batch, size], [batch]]
    for index, (field, shape) in enumerate(zip(estimate._fields, shapes, strict=True)):
        value = estimate[index]
        is_left_out = value is None and index > 0
        if not is_left_out and not (isinstance(value, Tensor) and list(value.shape) == shape):
            found = list(value.shape) if isinstance(value, Tensor) else _describe(value)
            raise LagtorchError(f"{name}: the state's {field} must be a tensor of shape {shape}, not {found}.")


def check_spread(name: str, estimate: Estimate | Ensemble) -> None:
    """Refuse one run's finite covariance or variance if it cannot be one, by more than single precision's rounding."""
    if isinstance(estimate, Ensemble):
        return
    if estimate.variance is not None and estimate.variance.min() < -_ROUNDING * estimate.variance.abs().max():
        raise LagtorchError(f"{name}: the state's variance is negative, down to {estimate.variance.min():.3g}.")
    covariance = estimate.covariance
    if covariance is None or not covariance.any():
        return
    slack = _ROUNDING * covariance.abs().max()
    if (covariance - covariance.T).abs().max() > slack:
        raise LagtorchError(f"{name}: the state's covariance is not symmetric.")
    if torch.linalg.cholesky_ex(covariance + slack * torch.eye(len(covariance), dtype=covariance.dtype)).info:
        smallest = torch.linalg.eigvalsh(covariance)[0]
        raise LagtorchError(f"{name}: the state's covariance is not positive: it has the eigenvalue {smallest:.3g}.")


def _describe(value: object) -> str:
    if isinstance(value, np.ndarray):
        return "a NumPy array (convert it with torch.as_tensor)"
    return type(value).__name__


def _copy_to_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64, copy=True)
