"""The one time loop, and the one place that chooses a back end."""

import copy
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import KNOWS, Context, Estimate
from lagtorch.filters.compiled import CompiledSteps
from lagtorch.filters.observations import observations
from lagtorch.flows.basis import Basis
from lagtorch.flows.flow import Flow
from lagtorch.parallel import Progress, Result, map_in_threads, silent
from lagtorch.runtime import Runtime
from lagtorch.streams import Streams
from lagtorch.tracers.tracks import Tracks

_WORTH_THREADS = 50_000
_CHUNK_STEPS, _CHUNK_OPERATIONS = 2000, 2e9


def _defined_at(filter: object, name: str) -> float:
    return next((depth for depth, cls in enumerate(type(filter).__mro__) if name in vars(cls)), math.inf)


def choose_backend(filter: Any, flow: Flow | Basis | None, runtime: Runtime) -> str:
    """The back end that this filter will really run on: one with no kernel for this flow falls back to torch."""
    if runtime.backend != "fused":
        return runtime.backend
    # An inherited kernel would ignore a subclass's own step.
    own_step = _defined_at(filter, "step") < _defined_at(filter, "advance")
    return "fused" if not own_step and hasattr(filter, "fuses") and filter.fuses(flow) else "torch"


def check_applies(name: str, filter: Any, flow: Flow | Basis | None) -> None:
    """Refuse an object that is no filter, or one that says it cannot run on this flow."""
    if not hasattr(filter, "estimates"):
        for method, arguments in (("init", ["context"]), ("step", ["state", "observation"])):
            try:
                inspect.signature(getattr(filter, method)).bind(*arguments)
            except (AttributeError, TypeError):
                wanted = f"{method}(self, {', '.join(arguments)})"
                raise LagtorchError(f"The filter {name} ({type(filter).__name__}) lacks the method {wanted}.") from None
    knows = getattr(filter, "knows", None)
    if knows not in KNOWS:
        raise LagtorchError(f"The filter {name} needs an attribute `knows`, one of {', '.join(KNOWS)}; not {knows!r}.")
    if (flow is None and knows != "nothing") or (isinstance(flow, Basis) and knows == "equations"):
        raise LagtorchError(f"The filter {name} knows the flow's {knows}, so it must be given a flow.")
    if hasattr(filter, "check"):
        try:
            filter.check(flow)
        except LagtorchError as error:
            raise LagtorchError(f"The filter {name} does not apply here: {error}") from None


def map_runs(
    work: Callable[[slice, Progress], Result],
    filter: Any,
    flow: Flow | Basis | None,
    count: int,
    runtime: Runtime,
    progress: Progress | None = None,
) -> list[Result]:
    """`work(runs, report)` for `count` runs. Kernels take one each, side by side; torch takes all as one batch."""
    if choose_backend(filter, flow, runtime) == "fused":
        singles = [slice(run, run + 1) for run in range(count)]
        return map_in_threads(work, singles, min(runtime.threads, count), progress)
    basis = getattr(filter, "basis", None) or getattr(flow, "basis", flow)
    # On small tensors torch's threads only wait for each other, and on a busy machine they wait very long.
    small = isinstance(basis, Basis) and count * basis.size**2 < _WORTH_THREADS
    return map_in_threads(work, [slice(0, count)], 1 if small else runtime.threads, progress)


def make_context(
    filter: Any,
    flow: Flow | Basis | None,
    tracks: Tracks,
    seeds: Sequence[int],
    runtime: Runtime,
    report: Progress = silent,
) -> Context:
    basis, equations = (flow, None) if isinstance(flow, Basis | None) else (flow.basis, flow)
    return Context(
        tracks,
        Streams(seeds, runtime.device, runtime.dtype),
        choose_backend(filter, flow, runtime),
        report,
        basis if filter.knows != "nothing" else None,
        equations if filter.knows == "equations" else None,
    )


def chunk_length(size: int, tracers: int) -> int:
    """Steps that take well under a second, so that progress moves and Ctrl-C is heard."""
    return int(min(max(_CHUNK_OPERATIONS / (4 * tracers * size**2), 16), _CHUNK_STEPS))


class Run:
    """A filter on a batch of tracks. After the first estimate, `filter` and `basis` say what it learned and used."""

    def __init__(self, filter: Any, context: Context) -> None:
        self.filter, self.context = copy.copy(filter), context

    @property
    def basis(self) -> Basis:
        return getattr(self.filter, "basis", None) or self.context.basis

    def estimates(self, times: np.ndarray) -> Iterator[tuple[int, Estimate]]:
        """Yields each index of the increasing `times` with the estimate there. A smoother yields the last first."""
        filter, context = self.filter, self.context
        if hasattr(filter, "estimates"):
            yield from filter.estimates(context, context.tracks.steps_at(times))
            return
        if hasattr(filter, "thin"):
            context = replace(context, tracks=filter.thin(context.tracks))
        share = getattr(filter, "learning_share", 0.0)
        state = filter.init(context.during(0, share))
        advance = filter.advance if context.backend == "fused" else self._stepper(context)
        report, steps = context.during(share, 1).report, context.tracks.steps_at(times).tolist()
        length, reached = chunk_length(self.basis.size, context.tracks.tracers), 0
        for index, wanted in enumerate(steps):
            while reached < wanted:
                start, reached = reached, min(reached + length, wanted)
                state = advance(state, start, reached)
                report(reached / steps[-1])
            yield index, self._estimate(state)

    def _stepper(self, context: Context) -> Callable[[Any, int, int], Any]:
        step, noise_shape = self.filter.step, getattr(self.filter, "noise_shape", None)
        # Each new step length would be compiled anew.
        if context.backend == "compile" and context.tracks.even:
            return CompiledSteps(step, context, self.basis, noise_shape)

        def advance(state: Any, start: int, stop: int) -> Any:
            for observation in observations(context, self.basis, start, stop, noise_shape):
                state = step(state, observation)
            return state

        return advance

    def _estimate(self, state: Any) -> Estimate:
        if hasattr(self.filter, "estimate"):
            state = self.filter.estimate(state)
        name, mean = type(self.filter).__name__, getattr(state, "mean", None)
        if not isinstance(mean, torch.Tensor):
            raise LagtorchError(
                f"{name}: init and step must return a state whose `mean` is a tensor, such as lagtorch.Estimate, "
                f"not {type(state).__name__}."
            )
        estimate = Estimate(mean, *(getattr(state, field, None) for field in Estimate._fields[1:]))
        batch, size = self.context.batch, self.basis.size
        shapes = [[batch, size], [batch, size, size], [batch, size], [batch]]
        for field, value, shape in zip(Estimate._fields, estimate, shapes, strict=True):
            if value is not None and (not isinstance(value, torch.Tensor) or list(value.shape) != shape):
                found = list(value.shape) if isinstance(value, torch.Tensor) else type(value).__name__
                raise LagtorchError(f"{name}: the state's {field} must be a tensor of shape {shape}, not {found}.")
        return estimate
