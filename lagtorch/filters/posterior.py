"""A filter's estimates at chosen times, kept in memory."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lagtorch.devices import cpu_by_default
from lagtorch.errors import LagtorchError
from lagtorch.filters.base import AnyFilter, Given
from lagtorch.filters.estimates import Ensemble, Estimate, ensemble_behind, map_fields, stack
from lagtorch.filters.plugins import name_of
from lagtorch.filters.runner import Run, check_applies, make_context, map_runs
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.limits import require_memory
from lagtorch.parallel import Progress
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import SLACK, Numbers, Tracks, as_numbers, warn_of_waste

_DEFAULT_TIMES = 500
# An ensemble of states larger than this gives its variances, and no covariance.
_LARGEST_COVARIANCE = 256


@dataclass(frozen=True)
class Posterior:
    """A filter's estimates for B runs at T times.

    Attributes:
        basis: The basis of the n coefficients.
        times: `[T]`.
        mean: `[B, T, n]`.
        covariance: `[B, T, n, n]`, if the filter has one.
        variance: `[B, T, n]`, if the filter has only that.
        log_likelihood: Of the tracks up to each time, `[B, T]`, if the filter has one.
        equilibrium: The forecast model's own long-run law, if the filter has one.
        members: The size of the ensemble that the spread came from.
        ensemble: The members themselves, `[B, T, E, n]`, from an ensemble Kalman filter.
    """

    basis: Basis
    times: Tensor
    mean: Tensor
    covariance: Tensor | None = None
    variance: Tensor | None = None
    log_likelihood: Tensor | None = None
    equilibrium: Estimate | None = None
    members: float = math.inf
    ensemble: Tensor | None = None
    # The members behind a `SampleMoments`. `dataclasses.replace` leaves them out, as they may not fit the new values.
    _sample: Tensor | None = field(default=None, init=False, compare=False)

    def __repr__(self) -> str:
        return f"Posterior({self.basis}, batch={len(self.mean)}, times={len(self.times)})"

    def at(self, index: int) -> Estimate | Ensemble:
        """Give the estimate at one of the times, by its index."""
        if self.ensemble is not None:
            return Ensemble(_as_tensor(self.ensemble[:, index]))
        estimates = Estimate(self.mean, self.covariance, self.variance)
        return map_fields(lambda values: _as_tensor(values[:, index]), estimates)

    @cpu_by_default()
    def velocity(self, positions: Numbers) -> tuple[Tensor, Tensor | None]:
        """Evaluate the estimated velocity.

        Args:
            positions: Places on the periodic square, `[P, 2]`.

        Returns:
            The mean of (u, v) `[B, T, P, 2]`, and its standard deviation in the same shape, if there is a spread.
        """
        points = as_numbers("positions", positions)
        if points.ndim != 2 or points.shape[1] != 2:
            raise LagtorchError(f"positions must be [points, 2], not {list(points.shape)}.")
        matrices = self.basis.matrix(points).to(self.mean).unflatten(0, (-1, 2))
        mean = torch.einsum("btn,pcn->btpc", self.mean, matrices)
        covariances = (self.at(index).covariance_of(matrices) for index in range(len(self.times)))
        variances = [covariance.diagonal(0, -2, -1) for covariance in covariances if covariance is not None]
        return mean, torch.stack(variances, 1).clamp(min=0).sqrt() if variances else None


def _as_tensor(values: Numbers) -> Tensor:
    """A user may have filled a posterior with NumPy arrays. A tensor stays on its device, whatever torch's default."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")


def estimate_to_score(posterior: Posterior, index: int) -> Estimate | Ensemble:
    """Give the estimate at one of the times, as members wherever the posterior has them."""
    return posterior.at(index) if posterior._sample is None else Ensemble(posterior._sample[:, index])


def choose_times(tracks: Tracks, at: Numbers | None) -> np.ndarray:
    """Check the times `at`, or choose some: every fix of short tracks, and every whole time unit of long ones."""
    if at is None:
        return _default_times(tracks)
    times = tracks.times.numpy()
    wanted = np.atleast_1d(as_numbers("at", at).numpy())
    if wanted.ndim != 1 or not len(wanted) or not (np.diff(wanted) >= 0).all():
        raise LagtorchError("at must be one or more times in increasing order.")
    slack = SLACK * tracks.lengths.min()
    # Until the next sparse fix is due, the estimate is a forecast.
    end = times[-1] + (tracks.lengths[-1] - 2 * slack if tracks.sparse else 0)
    if not (times[0] - slack <= wanted[0] and wanted[-1] <= end + slack):
        raise LagtorchError(f"at must lie within the tracks' times, {times[0]:g} to {times[-1]:g}.")
    return wanted.clip(min=times[0]) if tracks.sparse else times[tracks.steps_at(wanted)]


def _default_times(tracks: Tracks) -> np.ndarray:
    times = tracks.times.numpy()
    if len(times) <= _DEFAULT_TIMES + 1:
        return times
    if not 5 <= times[-1] - times[0] <= len(times):
        return times[np.union1d(np.arange(0, len(times), len(times) // _DEFAULT_TIMES), [tracks.steps])]
    whole = np.arange(math.ceil(times[0]), times[-1] - 1e-9)
    if tracks.sparse:
        return np.union1d(whole, times[[0, -1]])
    return times[np.union1d(tracks.steps_at(whole), [0, tracks.steps])]


def check_tracks(flow: Given, tracks: Tracks) -> None:
    """Refuse a batch of models that does not fit the tracks, and warn of fixes that no filter can use."""
    model = flow.linear_model if isinstance(flow, Flow) else None
    if model is not None and list(model.batch_shape) not in ([], [1], [tracks.batch]):
        raise LagtorchError(f"A batch of {list(model.batch_shape)} models does not fit {tracks.batch} runs of tracks.")
    warn_of_waste(tracks)


def flow_for(flow: Given, runs: slice) -> Given:
    """Give the flow of some of the runs: a batch of linear models has one for each."""
    model = flow.linear_model if isinstance(flow, Flow) else None
    return model.select(runs) if model is not None and model.batch_shape.numel() > 1 else flow


def _join_runs(*parts: Tensor) -> Tensor:
    return torch.cat(parts)


def _require_room_for(estimate: Estimate | Ensemble, times: int) -> None:
    """Only its first estimate tells how much a user's filter gives. Stacking them all makes a copy."""
    needed = 2 * times * sum(part.nbytes for part in estimate if part is not None)
    require_memory(f"Keeping {times:,} estimates", needed, "Ask for fewer times with `at`", str(estimate.mean.device))


def compute_posterior(
    filter: AnyFilter,
    tracks: Tracks,
    flow: Given,
    at: Numbers | None,
    seed: int,
    runtime: Runtime,
    progress: Progress | None = None,
) -> Posterior:
    """Run a filter and keep its estimates at the times `at`. Run b of the batch draws from the seed `seed + b`."""
    check_applies(name_of(filter), filter, flow)
    check_tracks(flow, tracks)
    times = choose_times(tracks, at)
    seeds = range(seed, seed + tracks.batch)
    with_gradients = torch.is_grad_enabled()

    def work(runs: slice, report: Progress) -> tuple[Run, Estimate | Ensemble, Tensor | None]:
        context = make_context(filter, flow_for(flow, runs), tracks.select(runs), seeds[runs], runtime, report)
        with torch.set_grad_enabled(with_gradients):
            run = Run(filter, context)
            found: dict[int, Estimate | Ensemble] = {}
            samples = {}
            for index, estimate, _ in run.snapshots(times):
                if not found:
                    _require_room_for(estimate, len(times))
                # Each is copied, as a filter may write its next state over it.
                found[index] = map_fields(torch.clone, estimate)
                if (behind := ensemble_behind(estimate)) is not None:
                    samples[index] = behind.members.detach().clone()
            order = range(len(times))
            sample = torch.stack([samples[index] for index in order], 1) if len(samples) == len(times) else None
            return run, stack([found[index] for index in order], 1), sample

    runs, parts, samples = zip(*map_runs(work, filter, flow, tracks.batch, runtime, progress), strict=True)
    priors = [run.filter.equilibrium for run in runs if run.filter.equilibrium is not None]
    equilibrium = map_fields(_join_runs, *priors) if priors else None
    basis = runs[0].basis
    estimate = map_fields(_join_runs, *parts)
    if isinstance(estimate, Estimate):
        ensemble = None
        members = runs[0].filter.members
    else:
        ensemble = estimate.members
        members = ensemble.shape[-2]
        estimate = estimate.moments(diagonal=basis.size > _LARGEST_COVARIANCE)
    fields = estimate._asdict()
    posterior = Posterior(
        basis, torch.tensor(times), **fields, equilibrium=equilibrium, members=members, ensemble=ensemble
    )
    if samples[0] is not None:
        object.__setattr__(posterior, "_sample", _join_runs(*samples))  # the class is frozen
    return posterior
