"""A filter's estimates at chosen times, kept in memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.devices import cpu_by_default
from lagtorch.errors import LagtorchError
from lagtorch.filters.base import AnyFilter, Given
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.estimates import CycledEnsemble, Ensemble, Estimate, ensemble_behind, map_fields
from lagtorch.filters.initial import Initial, needs_gradient, read_initial
from lagtorch.filters.plugins import name_of
from lagtorch.filters.runner import Run, check_applies, make_context, map_runs
from lagtorch.filters.sizes import state_size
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
        log_likelihood: Of the tracks up to each time, `[B, T]`, if the filter has one. An `EnsembleFilter`
            takes each time's displacements as Gaussian, with the mean and the tapered covariance of its predictions.
        equilibrium: The forecast model's own long-run law, if the filter has one.
        members: The size of the ensemble that the spread came from.
        ensemble: The members themselves, `[B, T, E, n]`, if `keep_members` has kept them.
        parameters: Each member's value `[B, T, E]` of each option that the filter has learned, by name. An option that
            is a list has its own axis last.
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
    parameters: dict[str, Tensor] | None = None
    # The members behind a `SampleMoments`. The constructor drops them, as they may not fit a changed copy's values.
    _sample: InitVar[Tensor | None] = None

    def __repr__(self) -> str:
        return f"Posterior({self.basis}, batch={len(self.mean)}, times={len(self.times)})"

    def at(self, index: int) -> Estimate | Ensemble:
        """Give the estimate at one of the times, by its index. `run_filter` can go on from it, as its `initial`."""
        if self.ensemble is not None:
            members = _as_tensor(self.ensemble[:, index])
            if self.parameters is None:
                return Ensemble(members)
            ensemble = CycledEnsemble(members)
            ensemble.parameters = parameters_at(self, index)
            return ensemble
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


def parameters_at(posterior: Posterior, index: int) -> dict[str, Tensor]:
    """Give each member's value of each learned option at one of the times."""
    return {name: _as_tensor(values[:, index]) for name, values in (posterior.parameters or {}).items()}


def estimate_to_score(posterior: Posterior, index: int) -> Estimate | Ensemble:
    """Give the estimate at one of the times, as members wherever the posterior has them."""
    sample = vars(posterior).get("_sample")
    return posterior.at(index) if sample is None else Ensemble(sample[:, index])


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


class _Kept(NamedTuple):
    """What a posterior keeps of some runs, at one time or at all of them."""

    estimate: Estimate
    ensemble: Tensor | None  # the members, for the user
    sample: Tensor | None  # the members, for the scores alone
    parameters: dict[str, Tensor]

    @classmethod
    def of(cls, given: Estimate | Ensemble, keep_members: bool | None) -> "_Kept":
        """Take what is wanted of a filter's estimate. It is copied, as a filter may write its next state over it."""
        if isinstance(given, Estimate):
            behind = ensemble_behind(given)
            ensemble = behind.members.clone() if behind and keep_members else None
            sample = behind.members.detach().clone() if behind and keep_members is None else None
            return cls(map_fields(torch.clone, given), ensemble, sample, {})
        estimate = given.moments(diagonal=given.members.shape[-1] > _LARGEST_COVARIANCE)
        ensemble = None if keep_members is False else given.members.clone()
        if not isinstance(given, CycledEnsemble):
            return cls(estimate, ensemble, None, {})
        return cls(estimate._replace(log_likelihood=given.log_likelihood), ensemble, None, given.parameters or {})

    @classmethod
    def join(cls, parts: Sequence["_Kept"], join: Callable[[Sequence[Tensor]], Tensor]) -> "_Kept":
        """Join each field of the parts, unless one of them lacks it."""

        def if_all(tensors: Sequence[Tensor | None]) -> Tensor | None:
            present = [tensor for tensor in tensors if tensor is not None]
            return join(present) if len(present) == len(tensors) else None

        estimates, ensembles, samples, parameters = zip(*parts, strict=True)
        learned = {name: join([values[name] for values in parameters]) for name in parameters[0]}
        return cls(map_fields(lambda *fields: join(fields), *estimates), if_all(ensembles), if_all(samples), learned)

    def require_room(self, times: int) -> None:
        """Only its first estimate tells how much a user's filter gives. Stacking them all makes a copy."""
        needed = 2 * times * sum(part.nbytes for part in (*self.estimate, self.ensemble) if part is not None)
        advice = "Ask for fewer times with `at`" + ", or give keep_members=False" * (self.ensemble is not None)
        require_memory(f"Keeping {times:,} estimates", needed, advice, str(self.estimate.mean.device))


def _keep_estimates(run: Run, times: np.ndarray, keep_members: bool | None) -> tuple[_Kept, float]:
    """Run the filter. Give what is kept of all the times, and the size of the ensemble behind it."""
    found: dict[int, _Kept] = {}
    for index, estimate, _ in run.snapshots(times):
        kept = _Kept.of(estimate, keep_members)
        if keep_members and kept.ensemble is None:
            raise LagtorchError(f"keep_members=True asks for members, and {name_of(run.filter)} gives none.")
        if not found:
            kept.require_room(len(times))
        found[index] = kept
        members = estimate.members.shape[1] if isinstance(estimate, Ensemble) else run.filter.members
    return _Kept.join([found[index] for index in range(len(times))], partial(torch.stack, dim=1)), members


def compute_posterior(
    filter: AnyFilter,
    tracks: Tracks,
    flow: Given,
    at: Numbers | None,
    seed: int,
    runtime: Runtime,
    progress: Progress | None = None,
    *,
    initial: Initial | Numbers | None = None,
    keep_members: bool | None = None,
) -> Posterior:
    """Run a filter and keep its estimates at the times `at`, as `run_filter` describes."""
    check_applies(name_of(filter), filter, flow, len(tracks.fix_rows) - 1)
    check_tracks(flow, tracks)
    times = choose_times(tracks, at)
    seeds = range(seed, seed + tracks.batch)
    with_gradients = torch.is_grad_enabled()
    start = None if initial is None else read_initial(initial, tracks.batch, state_size(filter, flow), filter.members)
    # The only kernel with an adjoint is that of an ensemble's forecast.
    if needs_gradient(start) and runtime.backend == "fused" and not isinstance(filter, EnsembleFilter):
        runtime = runtime.on(runtime.device, "torch")

    def work(runs: slice, report: Progress) -> tuple[Run, _Kept, float]:
        context = make_context(filter, flow_for(flow, runs), tracks.select(runs), seeds[runs], runtime, report)
        with torch.set_grad_enabled(with_gradients):
            run = Run(filter, replace(context, _wants_likelihood=True)._starting_from(start, runs))
            return run, *_keep_estimates(run, times, keep_members)

    runs, parts, members = zip(*map_runs(work, filter, flow, tracks.batch, runtime, progress), strict=True)
    priors = [run.filter.equilibrium for run in runs if run.filter.equilibrium is not None]
    kept = _Kept.join(parts, lambda tensors: torch.cat(tuple(tensors)))
    posterior = Posterior(
        runs[0].basis,
        torch.tensor(times),
        **kept.estimate._asdict(),
        equilibrium=map_fields(lambda *fields: torch.cat(fields), *priors) if priors else None,
        members=members[0],
        ensemble=kept.ensemble,
        parameters=kept.parameters or None,
    )
    object.__setattr__(posterior, "_sample", kept.sample)  # the class is frozen
    return posterior
