"""What a filter says about the state at one time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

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

    @property
    def spread(self) -> Tensor | None:
        """The covariance, or else the variance, or None."""
        return self.variance if self.covariance is None else self.covariance

    def covariance_of(self, matrices: Tensor) -> Tensor | None:
        """Compute the covariance of linear functions of the state, such as the velocity at some places.

        Args:
            matrices: `[P, c, n]`. Each gives c numbers from a state.

        Returns:
            The covariance of each c numbers, `[B, P, c, c]`, or None if the estimate has no spread.
        """
        if self.covariance is not None:
            return torch.einsum("pin,...nm,pjm->...pij", matrices, self.covariance, matrices)
        if self.variance is not None:
            return torch.einsum("pin,...n,pjn->...pij", matrices, self.variance, matrices)
        return None

    def select(self, runs: Runs) -> "Estimate":
        """Copy some runs of the batch to the CPU in float64. A single number drops the batch axis."""
        return map_fields(lambda tensor: _copy_to_cpu(tensor[runs]), self)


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

    def moments(self, diagonal: bool = False) -> Estimate:
        """Compute the members' mean and their sample covariance, or only its `diagonal`."""
        mean = self.mean
        if diagonal:
            return Estimate(mean, variance=self.members.var(-2))
        anomalies = self.members - mean[..., None, :]
        return Estimate(mean, anomalies.mT @ anomalies / (self.members.shape[-2] - 1))

    def covariance_of(self, matrices: Tensor) -> Tensor | None:
        """Do as `Estimate.covariance_of` does."""
        return Ensemble(torch.einsum("...en,pin->...pei", self.members, matrices)).moments().covariance

    def select(self, runs: Runs) -> "Ensemble":
        """Copy some runs of the batch to the CPU in float64. A single number drops the batch axis."""
        return Ensemble(_copy_to_cpu(self.members[runs]))


class CycledEnsemble(Ensemble):
    """The members of an ensemble Kalman filter, with what else its cycle knows. A changed copy forgets that.

    Attributes:
        parameters: Each member's value `[B, E]` of each option that is learned, with the option's own axes last.
        log_likelihood: Of the fixes so far, `[B]`, if it was asked for.
    """

    parameters: dict[str, Tensor] | None = None
    log_likelihood: Tensor | None = None


class SampleMoments(Estimate):
    """The mean and covariance of an ensemble, which remember it for the scores. A changed copy forgets it."""

    ensemble: Ensemble | None = None

    @classmethod
    def of(cls, ensemble: Ensemble) -> "SampleMoments":
        """Compute the moments of this ensemble."""
        moments = cls(*ensemble.moments())
        moments.ensemble = ensemble
        return moments


def ensemble_behind(estimate: Estimate | Ensemble) -> Ensemble | None:
    """Give the members that a mean and a covariance were computed from, if they are known."""
    return estimate.ensemble if isinstance(estimate, SampleMoments) else None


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


Kind = TypeVar("Kind", bound=Estimate | Ensemble)


def map_fields(function: Callable[..., Tensor], *estimates: Kind) -> Kind:
    """Make an estimate whose every field is `function` of the same field of these. A field that is None stays so."""
    fields = zip(*estimates, strict=True)
    make: Callable[..., Kind] = type(estimates[0])
    return make(*(None if parts[0] is None else function(*parts) for parts in fields))


def stack(estimates: Sequence[Kind], axis: int = 0) -> Kind:
    """Stack estimates of one kind along a new axis, such as time."""
    return map_fields(lambda *parts: torch.stack(parts, axis), *estimates)


def read_estimate(name: str, state: object) -> Estimate | Ensemble:
    """Take the fields of an estimate from any state that has them. `name` is the filter's, for the message."""
    if isinstance(state, Estimate | Ensemble):
        return state
    mean = getattr(state, "mean", None)
    if mean is None or callable(mean):
        raise LagtorchError(
            f"{name}: init and step must return a state whose `mean` is a tensor, such as lagtorch.Estimate, "
            f"not {describe_value(state)}."
        )
    return Estimate._make(getattr(state, field, None) for field in Estimate._fields)


def check_shapes(name: str, estimate: Estimate | Ensemble, batch: int, size: int) -> None:
    """Refuse an estimate whose fields are not tensors for `batch` runs of `size` coefficients."""
    if isinstance(estimate, Ensemble):
        count = estimate.members.shape[1:2] if isinstance(estimate.members, Tensor) else []
        shapes = [[batch, *count, size]]
    else:
        shapes = [[batch, size], [batch, size, size], [batch, size], [batch]]
    for field, value, shape in zip(estimate._fields, tuple(estimate), shapes, strict=True):
        is_left_out = value is None and field in Estimate._field_defaults
        if not is_left_out and not (isinstance(value, Tensor) and list(value.shape) == shape):
            found = list(value.shape) if isinstance(value, Tensor) else describe_value(value)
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


def describe_value(value: object) -> str:
    """Say what a user's code returned, for a message."""
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {list(value.shape)}"
    if isinstance(value, np.ndarray):
        return "a NumPy array (convert it with torch.as_tensor)"
    return type(value).__name__


def _copy_to_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64, copy=True)
