"""How much memory and how many steps a filter's run takes, and the refusal of one that takes too much."""

import math

from lagtorch.filters.base import AnyFilter, Given, basis_of
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.plugins import is_built_in, name_of
from lagtorch.filters.runner import choose_runtime, model_step, runs_singly
from lagtorch.flows.base import Flow
from lagtorch.limits import require_memory, require_steps
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks


def state_size(filter: AnyFilter, flow: Given) -> int:
    """Count the coefficients of the filter's state on this flow. It is zero if only the run itself can tell."""
    given = basis_of(flow.for_filters() if isinstance(flow, Flow) else flow)
    basis = filter.basis if given is None else filter.modes(given)
    return basis.size if basis else 0


def numbers_at_work(filter: AnyFilter, size: int, steps: int, tracers: int, has_covariance: bool) -> int:
    """Make a generous guess at how many numbers one run works on, with a state of `size` coefficients."""
    return 8 * tracers * size + filter.working_numbers(size, steps, tracers) + 16 * size**2 * has_covariance


def numbers_in_estimate(filter: AnyFilter, size: int, keep_members: bool | None = None) -> int:
    """Count the numbers of one run's estimate at one time. Of a user's filter, only the mean is certain."""
    if isinstance(filter, EnsembleFilter) and keep_members is not False:
        return filter.members * size
    return size * (size + 1) if filter.full_covariance and is_built_in(filter) else size


def require_end(name: str, filter: AnyFilter, flow: Given, duration: float, model_dt: float | None) -> None:
    """Refuse a filter that would step the flow's equations without end.

    Args:
        name: The filter's name, for the message.
        filter: The filter.
        flow: What it is told of the flow.
        duration: The length of the record.
        model_dt: The step that the tracks give for the equations, if any.
    """
    if filter.knows != "equations" or not isinstance(flow, Flow):
        return
    dt = model_step(flow, model_dt)
    if isinstance(filter, EnsembleFilter) or is_built_in(filter):
        dt = getattr(filter, "dt", None) or getattr(filter, "interval", None) or dt
    if dt:
        spin_up = flow.for_filters().protocol.spin_up
        what = f"With a step of {dt:g} over {spin_up + duration:g} time units, the filter {name}"
        advice = f"Raise its step, or lower {'spin_up or ' * bool(spin_up)}the duration"
        require_steps(what, (spin_up + duration) / dt, state_size(filter, flow), advice)


def require_room(
    filter: AnyFilter, flow: Given, tracks: Tracks, runtime: Runtime, kept: int = 0, advice: str = ""
) -> None:
    """Refuse a run over these tracks that would never end, or that does not fit in memory.

    Args:
        filter: The filter.
        flow: What it is told of the flow.
        tracks: The fixes of B runs.
        runtime: Says where the runs are, and how many are at work at once.
        kept: How many numbers are kept from each run for the caller.
        advice: How to keep fewer.
    """
    name = name_of(filter)
    duration = float(tracks.times[-1] - tracks.times[0])
    require_end(name, filter, flow, duration, tracks.model_dt)
    steps = tracks.steps
    if filter.knows == "equations" and isinstance(flow, Flow):
        steps = max(steps, math.ceil(duration / (model_step(flow, tracks.model_dt) or tracks.dt)))
    has_covariance = filter.full_covariance and is_built_in(filter)
    at_once = min(runtime.threads, tracks.batch) if runs_singly(filter, flow, tracks.batch, runtime) else tracks.batch
    working = at_once * numbers_at_work(filter, state_size(filter, flow), steps, tracks.tracers, has_covariance)
    results = 2 * tracks.batch * kept  # joining the parts makes a copy
    if working > results:
        sizes = "members, particles or modes" if filter.knows == "equations" else "modes"
        advice = f"Lower its number of {sizes}, or give it fewer runs or tracers"
    what = f"{name} on {tracks.batch:,} run(s) of tracks"
    device = choose_runtime(filter, flow, runtime).device
    require_memory(what, runtime.dtype.itemsize * (working + results), advice, str(device))
