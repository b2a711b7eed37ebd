"""The one cycle of forecast and analysis that every ensemble Kalman filter runs.

A plain filter forecasts an interval and corrects its end. With `passes`, it corrects what caused that end, and lets the
equations find the end again. That is ES-MDA (Emerick and Reynolds, 2013): each pass takes the same fixes, with their
variance multiplied by the number of passes, so that together they count once.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.base import detached
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.algebra import centred, half_gain_update, log_density
from lagtorch.filters.ensemble.analysis import Analysis
from lagtorch.filters.ensemble.anchors import Anchors
from lagtorch.filters.ensemble.controls import Controls, Window
from lagtorch.filters.ensemble.displacements import MeasuredDisplacements
from lagtorch.filters.ensemble.fixes import FixesAtTime, later_fixes
from lagtorch.filters.ensemble.forecast import CYCLE_NOISE, Copies, Forcing, Forecaster
from lagtorch.filters.ensemble.inflation import adapt_inflation, random_rotation
from lagtorch.filters.ensemble.learning import Learning
from lagtorch.filters.ensemble.shear import Shear
from lagtorch.filters.estimates import CycledEnsemble
from lagtorch.filters.plugins import is_built_in
from lagtorch.flows.cost import counting
from lagtorch.flows.plugins import no_coarser_than
from lagtorch.limits import require_memory
from lagtorch.tracers.steps import equal_steps
from lagtorch.tracers.tracks import SLACK

if TYPE_CHECKING:
    from lagtorch.filters.ensemble.base import EnsembleFilter

# With passes, this share of the tracers' own errors is drawn as kicks. The rest stays in the observations' variance,
# which would otherwise vanish with the error of a fix.
_DRAWN_SHARE = 0.9


class Cycle:
    """One run of a filter on a batch of tracks. Nothing in it reads a value back from a GPU.

    Attributes:
        copies: The ensemble after the last step.
        window: What an iterative filter goes back to. A plain filter has None.
        factor: The inflation, `[B, 1, 1]`.
        time: The time of the last analysis.
        steps: How many model steps have been taken. It chooses the noise of the next step or analysis.
        log_likelihood: Of the fixes so far, `[B]`, if the context asks for it.
    """

    def __init__(self, filter: "EnsembleFilter", context: Context) -> None:
        self.filter = filter
        self.context = context
        self.dt = filter.dt or context.dt
        if filter.passes:
            self._require_room()
        self.learning = Learning(context, filter.learn or (), filter.learn_spread)
        self.forecaster = Forecaster(context, filter.members, self.learning)
        self.anchors = Anchors(context, _DRAWN_SHARE if filter.passes else 0.0, filter.shared_error)
        self.analysis = Analysis(filter, context.flow.basis)
        self.shear = Shear(context.flow.basis) if filter.shear else None
        members = context.first_members(no_coarser_than(context.flow, self.dt), filter.members)
        self.localisation = filter._localisation(context.flow.basis, members)
        places = self.anchors.origins.expand(-1, filter.members, -1)
        self.copies = Copies(members, places, self.learning.first(filter.members))
        self.window = Window(self.forecaster, self.copies, filter.window) if filter.passes else None
        self.factor = context.zeros(1, 1) + (1.0 if isinstance(filter.inflation, str) else filter.inflation)
        self.time = float(context.tracks.times[0])
        self.steps = 0
        self.log_likelihood = context.zeros() if context._wants_likelihood else None
        self._analyses = 0
        self._forcing: list[Forcing] = []  # of the steps since the last analysis, if there is a window

    def _require_room(self) -> None:
        context = self.context
        steps = self.filter.window * math.ceil(np.diff(context.tracks.fix_times).max() / self.dt)
        each_step = 2 * context.tracks.tracers + context.flow.basis.size * (not context.flow.is_deterministic)
        needed = 10 * context.dtype.itemsize * context.batch * self.filter.members * steps * each_step
        what = f"Correcting the noise of {steps:,} steps"
        require_memory(what, needed, "Raise the filter's dt, or lower its window or members", str(context.device))

    def run(self, times: np.ndarray) -> Iterator[tuple[int, Copies]]:
        """Yield each index of the increasing `times` with the ensemble there. At a fix it is the analysis."""
        wanted = deque(enumerate(times.tolist()))
        start = self.time
        end = min(times[-1], float(self.context.tracks.times[-1]))
        for fixes in later_fixes(self.context):
            steps, dt = equal_steps(fixes.time - self.time, self.dt)
            first = self.steps
            while wanted and wanted[0][1] < fixes.time - SLACK * dt:
                index, time = wanted.popleft()
                yield index, self._copies_after(first, (time - self.time) / dt, dt)
            if not wanted:
                return
            self._forecast(first + steps, dt)
            with self._fastest_mode():
                self._assimilate(fixes)
            self.context.report((self.time - start) / max(end - start, self.time - start))
        for index, time in wanted:
            yield index, self.look_ahead(self.copies, self.time, time - self.time)

    def cut_gradients(self) -> None:
        """Let no later gradient pass through the cycles so far, and take up options that training has changed."""
        self.copies = detached(self.copies)
        if self.window is not None:
            self.window.controls = detached(self.window.controls)
        inflation = self.filter.inflation
        self.factor = self.factor.detach() if isinstance(inflation, str) else self.context.zeros(1, 1) + inflation
        if isinstance(self.filter.radius, Tensor):
            self.localisation = self.filter._localisation(self.context.flow.basis, self.copies.members)

    def _fastest_mode(self) -> AbstractContextManager[object]:
        """Spare a small analysis the bookkeeping of autograd, which is a fifth of its time.

        A user's analysis or a flow might keep the tensors that it makes, and those could never get a gradient later.
        """
        is_safe = not torch.is_grad_enabled() and is_built_in(self.filter) and self.window is None
        return torch.inference_mode() if is_safe else nullcontext()

    def estimate(self, copies: Copies) -> CycledEnsemble:
        """Give the members of some copies, with all else that is known by now."""
        estimate = CycledEnsemble(copies.members)
        estimate.parameters = self.learning.values(copies.parameters) if self.learning.names else None
        estimate.log_likelihood = self.log_likelihood
        return estimate

    def look_ahead(self, copies: Copies, time: float, lead: float) -> Copies:
        """Step the ensemble of this `time` ahead by `lead`, with no data and with noise of its own."""
        if lead < SLACK * self.dt:
            return copies
        steps, dt = equal_steps(lead, self.dt)
        return self._aside(copies, dt, range(steps), f"lead from {time:.9g}")

    @counting(None)
    def _aside(self, copies: Copies, dt: float, steps: range, purpose: str) -> Copies:
        """Forecast without tracers, for an answer that changes nothing later and is no part of the filter's cost."""
        copies = copies._replace(places=copies.places[..., :0])
        for chunk in self.forecaster.chunks(steps):
            copies = self.forecaster.forecast(copies, self.forecaster.draw(dt, chunk, purpose))
        return copies

    def _copies_after(self, first: int, steps: float, dt: float) -> Copies:
        """Forecast to some `steps` after step `first`. A part of a step is taken aside."""
        whole = math.floor(steps + SLACK)
        self._forecast(first + whole, dt)
        if steps - whole < SLACK:
            return self.copies
        return self._aside(self.copies, (steps - whole) * dt, range(self.steps, self.steps + 1), CYCLE_NOISE)

    def _forecast(self, stop: int, dt: float) -> None:
        for chunk in self.forecaster.chunks(range(self.steps, stop)):
            forcing = self.forecaster.draw(dt, chunk, CYCLE_NOISE)
            if self.window is not None:
                noise = None if forcing.noise is None else centred(forcing.noise)
                kicks = self.anchors.kicks(dt, chunk, self.filter.members, is_first=not self._forcing)
                forcing = forcing._replace(noise=noise, kicks=kicks)
                self._forcing.append(forcing)
            self.copies = self.forecaster.forecast(self.copies, forcing)
            self.steps = chunk.stop

    def _assimilate(self, fixes: FixesAtTime) -> None:
        """Correct the controls on these fixes, and let the tracers that have one go on from it."""
        fixes = self.anchors.unfolded(fixes, self.copies.places)
        errors = self.anchors.errors(fixes)
        error = errors.total if self.shear is None else self.shear.covariance(self.copies.members, fixes, errors)
        controls, places = self._inflated_controls(fixes, error)
        if self.log_likelihood is not None:
            density = log_density(self._measure(places, fixes, error), fixes.total.flatten())
            self.log_likelihood = self.log_likelihood + density
        passes = max(self.filter.passes, 1)
        for number in range(passes):
            measurements = self._measure(places, fixes, passes * error if passes > 1 else error, number)
            controls = self._correct(controls, measurements, fixes)
            self.copies = controls.start if self.window is None else self.window.forecast(controls)
            places = self.copies.places
        restart = self.anchors.move_on(fixes, errors)
        self.copies = self.copies._replace(places=restart(places))
        if self.window is not None:
            self.window.close_interval(restart)
        if self.filter.rotation:
            self._mix(random_rotation(self._draw("rotation", self.filter.members, self.filter.members - 1)))
        self.time = fixes.time
        self._analyses += 1

    def _inflated_controls(self, fixes: FixesAtTime, error: Tensor) -> tuple[Controls, Tensor]:
        """Give what is to be corrected, and the places that it has led to."""
        places = self.copies.places
        if self.window is None:
            controls = Controls.of(self.copies)
        else:
            self.window.add_interval(self._forcing)
            self._forcing = []
            controls = self.window.controls
        inflation = self.filter.inflation
        if isinstance(inflation, str):
            self.factor = adapt_inflation(self.factor, self._measure(places, fixes, error), fixes.total)
        elif not isinstance(inflation, Tensor) and inflation == 1:
            return controls, places
        is_local = self.filter.local_inflation and self.localisation is not None
        reach = self._measure(places, fixes, error).reach() if is_local else None
        return self.analysis.inflate(controls, places, self.factor.where(fixes.total > 0, 1.0), reach)

    def _measure(self, places: Tensor, fixes: FixesAtTime, error: Tensor, number: int = 0) -> MeasuredDisplacements:
        draw = partial(self._draw, f"analysis {number}" if number else "analysis")
        return MeasuredDisplacements(places, self.anchors.origins, fixes, error, self.localisation, draw)

    def _correct(self, controls: Controls, measurements: MeasuredDisplacements, fixes: FixesAtTime) -> Controls:
        # Copies that all start again at their fixes need no correction.
        with_tracers = bool(self.filter.passes) or self.filter.shared_error or not fixes.complete
        controls = self.analysis.of_controls(controls, measurements, with_tracers)
        if not self.learning.is_due(self._analyses):
            return controls
        analysed = half_gain_update(controls.parameters, measurements.for_parameters())
        return controls._replace(parameters=self.learning.damped(controls.parameters, analysed))

    def _mix(self, rotation: Tensor) -> None:
        """Replace the members, with all that they carry, by the combinations in `rotation` `[B, E, E]`."""
        self.copies = Copies._make(rotation @ field for field in self.copies)
        if self.window is not None:
            self.window.controls = self.window.controls.map(rotation.matmul)

    def _draw(self, purpose: str, *shape: int) -> Tensor:
        return self.context.streams.by_step(purpose, shape, self.steps, self.steps + 1)[0]
