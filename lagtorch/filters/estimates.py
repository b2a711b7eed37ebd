"""What a filter says about the state at one time."""

from typing import NamedTuple

import torch
from torch import Tensor

Runs = int | slice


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
        return self._make(None if tensor is None else _copy_to_cpu(tensor[runs]) for tensor in self)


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


def _copy_to_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64, copy=True)
