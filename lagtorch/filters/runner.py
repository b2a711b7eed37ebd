"""Running a filter: the choice of device and back end, and the check of what it returns."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import AnyFilter, Filter, Given, basis_of
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Snapshot, check_shapes
from lagtorch.filters.isolation import isolate
from lagtorch.filters.networks import copy_for_run, count_weights
from lagtorch.filters.plugins import as_filter, is_built_in, name_of, sees_scored_record
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.plugins import as_flow, no_coarser_than
from lagtorch.parallel import Progress, Result, map_in_threads, silent
from lagtorch.runtime import Runtime
from lagtorch.streams import Streams
from lagtorch.tracers.tracks import Tracks

# Below this many numbers in a batch's state, torch's threads only wait for each other.
_WORTH_THREADS = 50_000
# Below this many in one run's state, a GPU spends its time being told what to do. A kernel raises the bar.
_WORTH_A_GPU = 100_000
_WORTH_A_GPU_OVER_A_KERNEL = 250_000
_LARGEST_LAYERED_STATE = 1500


def as_given(flow: object) -> Given:
    """Adapt a user's flow to `Flow`. A basis and None pass as they are."""
    return flow if flow is None or isinstance(flow, Basis) else as_flow(flow)


def check_applies(name: str, filter: object, flow: object, intervals: int | None = None) -> None:
    """Refuse what is no filter, or cannot run on this flow or on a record with so many `intervals` between fixes."""
    checked = as_filter(filter, name)
    given = as_given(flow)
    if (given is None and checked.knows != "nothing") or (isinstance(given, Basis) and checked.knows == "equations"):
        raise LagtorchError(f"The filter {name} knows the flow's {checked.knows}, so it must be given a flow.")
    if not is_built_in(checked) and not (isinstance(given, Flow) and given.requires_grad):
        given = copy.deepcopy(given)
    try:
        checked.check(given)
        if intervals is not None:
            checked.check_record(intervals)
        if checked.full_covariance and is_built_in(checked):
            refuse_huge_covariance(checked, given)
    except LagtorchError as error:
        raise LagtorchError(f"The filter {name} does not apply here: {error}") from None


def refuse_huge_covariance(filter: AnyFilter, flow: Given) -> None:
    """Refuse a filter with a dense covariance on turbulence, where it would fit in memory and then take hours."""
    basis = basis_of(flow.for_filters() if isinstance(flow, Flow) else flow)
    if basis is None or basis.layer_count == 1:
        return
    size = filter.modes(basis).size
    if size > _LARGEST_LAYERED_STATE:
        raise LagtorchError(
            f"it would keep a covariance of {size:,} x {size:,}, and the limit on a layered flow is "
            f"{_LARGEST_LAYERED_STATE:,}. Set its max_wavenumber, such as 10, if it has that option (lsm and "
            "lsm_climate do), or lower flow.max_wavenumber. An ensemble filter, such as denkf, needs no covariance."
        )


def _state_numbers(filter: AnyFilter, flow: Given) -> float:
    """Guess how many numbers one step of one run works on."""
    given = basis_of(flow)
    basis = filter.basis if given is None else filter.modes(given)
    size = basis.size if basis else 0
    columns = filter.members if math.isfinite(filter.members) else size if filter.full_covariance else 1
    return size * columns + count_weights(filter)


def choose_runtime(filter: AnyFilter, flow: Given, runtime: Runtime) -> Runtime:
    """Settle the device and the back end on which this filter will really run.

    With `device=auto`, a filter goes to a GPU only if each step has enough work for one. A filter with no kernel for
    this flow runs on torch, and only a filter that is driven step by step can be compiled.
    """
    has_kernel = runtime.backend == "fused" and not filter.overrides_step and filter.has_kernel(flow)
    threshold = _WORTH_A_GPU_OVER_A_KERNEL if has_kernel else _WORTH_A_GPU
    if runtime.spare_gpu is not None and _state_numbers(filter, flow) >= threshold:
        runtime = runtime.on(runtime.spare_gpu)
    backend = runtime.backend
    has_own_loop = type(filter).estimates is not Filter.estimates
    if (backend == "fused" and not has_kernel) or (backend == "compile" and has_own_loop):
        backend = "torch"
    return runtime.on(runtime.device, backend)


def _is_small(filter: AnyFilter, flow: Given, count: int) -> bool:
    return count * _state_numbers(filter, flow) < _WORTH_THREADS


def runs_singly(filter: AnyFilter, flow: Given, count: int, runtime: Runtime) -> bool:
    """Say whether each of `count` runs has a thread to itself, and is not part of one batch."""
    is_fused = choose_runtime(filter, flow, runtime).backend == "fused"
    return is_fused and not (_is_small(filter, flow, count) and filter.fuses_batches(flow))


def map_runs(
    work: Callable[[slice, Progress], Result],
    filter: AnyFilter,
    flow: Given,
    count: int,
    runtime: Runtime,
    progress: Progress | None = None,
) -> list[Result]:
    """Call `work(runs, report)` for `count` runs. Kernels take one run each, side by side; torch takes all at once."""
    if runs_singly(filter, flow, count, runtime):
        singles = [slice(run, run + 1) for run in range(count)]
        return map_in_threads(work, singles, min(runtime.threads, count), progress)
    return map_in_threads(work, [slice(0, count)], 1 if _is_small(filter, flow, count) else runtime.threads, progress)


def model_step(flow: Flow, model_dt: float | None) -> float | None:
    """Give the step at which filters run the flow: a coarser model's own, or else the tracks' or the flow's."""
    own = flow.for_filters().protocol.dt
    return own if own != flow.protocol.dt else model_dt or own


def make_context(
    filter: object,
    flow: object,
    tracks: Tracks,
    seeds: Sequence[int],
    runtime: Runtime,
    report: Progress = silent,
    training: Tracks | None = None,
) -> Context:
    """Gather what a filter may see.

    Args:
        filter: Its `knows` says how much of the flow that is.
        flow: The flow, its basis alone, or None.
        tracks: The record to filter.
        seeds: For each run, the seed of the filter's noise.
        runtime: The settings, which are settled for this filter here.
        report: Is told the share of the work that is done.
        training: The record to learn from, if it is not `tracks`.
    """
    filter = as_filter(filter)
    given = as_given(flow)
    model_dt = tracks.model_dt
    if isinstance(given, Flow):
        model_dt = model_step(given, model_dt)
        given = no_coarser_than(given.for_filters(), model_dt)
        if runtime.backend == "torch":
            given = given.in_torch()
    runtime = choose_runtime(filter, given, runtime)
    context = Context(
        tracks,
        Streams.for_seeds(seeds, runtime.device, runtime.dtype),
        runtime.backend,
        report,
        _basis=basis_of(given) if filter.knows != "nothing" else None,
        _flow=given if filter.knows == "equations" and isinstance(given, Flow) else None,
        _model_dt=model_dt,
        _training=training,
    )
    # Each new length of a step would be compiled anew.
    if context.backend == "compile" and not filter.schedule(context).even:
        return replace(context, backend="torch")
    return context


class Run:
    """A filter at work on a batch of tracks. After the first snapshot, `filter` and `basis` say what it learned."""

    def __init__(self, filter: object, context: Context) -> None:
        self.filter = copy_for_run(as_filter(filter), context.device, context.dtype)
        self.context = context
        self._scored_reads: list[bool] = []

    @property
    def basis(self) -> Basis:
        """The basis of the estimates."""
        return self.filter.reported_basis or self.filter.basis or self.context.basis

    @property
    def has_read_ahead(self) -> bool:
        """Whether a user's filter has taken the whole scored record into its hands."""
        return bool(self._scored_reads)

    def snapshots(self, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Run the filter, as `Filter.estimates` describes, and check the shapes of what it gives."""
        context = self.context
        if not is_built_in(self.filter):
            context = isolate(context, sees_scored_record(self.filter), self._scored_reads)
        for snapshot in self.filter.estimates(context, times, lead):
            if context._initial is not None and not context._initial_reads:
                raise LagtorchError(
                    f"{name_of(self.filter)} cannot start from `initial`: it has a start of its own, and does not read "
                    "context.initial."
                )
            check_shapes(name_of(self.filter), snapshot.estimate, context.batch, self.basis.size)
            yield snapshot
