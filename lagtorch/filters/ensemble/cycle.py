"""The one cycle of forecast and analysis that every ensemble Kalman filter runs."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.algebra import half_gain_update
from lagtorch.filters.ensemble.displacements import MeasuredDisplacements
from lagtorch.filters.ensemble.fixes import FixesAtTime, first_positions, later_fixes
from lagtorch.filters.ensemble.forecast import Copies, Forecaster
from lagtorch.filters.ensemble.inflation import adapt_inflation, inflate, random_rotation, relax
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.ensemble.shear import Shear
from lagtorch.filters.estimates import describe_value
from lagtorch.flows.cost import counting
from lagtorch.flows.plugins import no_coarser_than
from lagtorch.tracers.steps import equal_steps
from lagtorch.tracers.tracks import SLACK, nearest_image

if TYPE_CHECKING:
    from lagtorch.filters.ensemble.base import EnsembleFilter

_FARTHEST = 1e6  # bounds the copies of a tracer that never reports again, which would be inflated without end


class Cycle:
    """One run of a filter on a batch of tracks. Nothing in it reads a value back from a GPU.

    Attributes:
        copies: The members and their tracers, after the last step.
        origins: Each tracer's last fix, `[B, 1, 2L]`.
        factor: The inflation, `[B, 1, 1]`.
        time: The time of the last analysis.
        steps: How many model steps have been taken. It chooses the noise of the next step or analysis.
    """

    def __init__(self, filter: "EnsembleFilter", context: Context) -> None:
        self.filter = filter
        self.context = context
        self.dt = filter.dt or context.dt
        self.forecaster = Forecaster(context, filter.members)
        with counting(None):
            members = no_coarser_than(context.flow, self.dt).prior(context.streams, filter.members)
        self.origins = first_positions(context)
        self.copies = Copies(members, self.origins.expand(-1, filter.members, -1))
        self.factor = context.zeros(1, 1) + (1.0 if isinstance(filter.inflation, str) else filter.inflation)
        self.time = float(context.tracks.times[0])
        self.steps = 0
        self.shear = Shear(context.flow.basis) if filter.shear else None
        self.localisation = filter._localisation(context.flow.basis, members)

    def run(self, times: np.ndarray) -> Iterator[tuple[int, Tensor]]:
        """Yield each index of the increasing `times` with the members there. At a fix they are the analysis."""
        wanted = deque(enumerate(times.tolist()))
        start = self.time
        end = min(times[-1], float(self.context.tracks.times[-1]))
        for fixes in later_fixes(self.context):
            steps, dt = equal_steps(fixes.time - self.time, self.dt)
            first = self.steps
            while wanted and wanted[0][1] < fixes.time - SLACK * dt:
                index, time = wanted.popleft()
                yield index, self._members_after(first, (time - self.time) / dt, dt)
            if not wanted:
                return
            self._forecast(first + steps, dt)
            self._assimilate(fixes)
            self.context.report((self.time - start) / max(end - start, self.time - start))
        for index, time in wanted:
            yield index, self.look_ahead(self.copies.members, self.time, time - self.time)

    def look_ahead(self, members: Tensor, time: float, lead: float) -> Tensor:
        """Step the `members` of this `time` ahead by `lead`, with no data and with noise of their own."""
        if lead < SLACK * self.dt:
            return members
        steps, dt = equal_steps(lead, self.dt)
        return self._aside(members, dt, range(steps), f"lead from {time:.9g}")

    @counting(None)
    def _aside(self, members: Tensor, dt: float, steps: range, purpose: str) -> Tensor:
        """Forecast without tracers, for an answer that changes nothing later and is no part of the filter's cost."""
        copies = Copies(members, members[..., :0])
        for chunk in self.forecaster.chunks(steps):
            copies = self.forecaster.forecast(copies, self.forecaster.draw(dt, chunk, purpose))
        return copies.members

    def _forecast(self, stop: int, dt: float) -> None:
        for chunk in self.forecaster.chunks(range(self.steps, stop)):
            self.copies = self.forecaster.forecast(self.copies, self.forecaster.draw(dt, chunk, "forecast"))
            self.steps = chunk.stop

    def _members_after(self, first: int, steps: float, dt: float) -> Tensor:
        """Forecast to some `steps` after step `first`. A part of a step is taken aside."""
        whole = math.floor(steps + SLACK)
        self._forecast(first + whole, dt)
        if steps - whole < SLACK:
            return self.copies.members
        return self._aside(self.copies.members, (steps - whole) * dt, range(self.steps, self.steps + 1), "forecast")

    def _assimilate(self, fixes: FixesAtTime) -> None:
        """Inflate the forecast, analyse it, and start the tracers that have a fix afresh from there."""
        covariance = None
        if self.shear is not None:
            covariance = self.shear.covariance(self.copies.members, fixes, self.context.tracks.error)
        if self.context.tracks.wrapped:
            fixes = self._unfolded(fixes)
        if self.filter.inflation == "adaptive":
            self.factor = adapt_inflation(self.factor, self._measure(fixes, covariance), fixes.total)
        if self.filter.inflation != 1:
            self._inflate(fixes)
        self._update(fixes, self._measure(fixes, covariance))
        if self.filter.rotation:
            draws = self._draw("rotation", self.steps, self.filter.members, self.filter.members - 1)
            self._mix(random_rotation(draws))
        self.time = fixes.time

    def _inflate(self, fixes: FixesAtTime) -> None:
        members, places = self.copies
        factor = self.factor.where(fixes.total > 0, 1.0)
        if self.filter.local_inflation and self.localisation:
            basis = self.context.flow.basis
            on_grid, on_tracers = self._measure(fixes, None).reach()
            members = basis.from_grid(inflate(basis.to_grid(members), 1 + (factor - 1) * on_grid))
            self.copies = Copies(members, inflate(places, 1 + (factor - 1) * on_tracers))
        else:
            self.copies = Copies(inflate(members, factor), inflate(places, factor))

    def _unfolded(self, fixes: FixesAtTime) -> FixesAtTime:
        """Folded tracks do not tell how often a tracer went round, so take the image nearest to the forecast."""
        expected = self.copies.places.mean(1, keepdim=True) - self.origins
        return fixes._replace(moves=(expected + nearest_image(fixes.moves - expected)) * fixes.usable)

    def _measure(self, fixes: FixesAtTime, covariance: Tensor | None) -> MeasuredDisplacements:
        draw = partial(self._draw, "analysis", self.steps)
        return MeasuredDisplacements(self.copies.places, self.origins, fixes, covariance, self.localisation, draw)

    def _update(self, fixes: FixesAtTime, measurements: MeasuredDisplacements) -> None:
        members = self._analyse(self.copies.members, measurements, self.filter.relaxation)
        places = self.copies.places
        if not fixes.complete:
            # A tracer with no fix now travels on, and the flow that has carried it so far was just corrected.
            update = self.filter.analyse if self.filter.analyses_tracers else half_gain_update
            places = update(places, measurements.for_tracers()).clamp(-_FARTHEST, _FARTHEST)
        self.copies = Copies(members, torch.where(fixes.arrived, fixes.positions, places))
        self.origins = torch.where(fixes.arrived, fixes.positions, self.origins)

    def _analyse(self, members: Tensor, measurements: Measurements, relaxation: float) -> Tensor:
        basis = self.context.flow.basis
        forecast = basis.to_grid(members) if self.localisation else members
        # A user's analysis may write over its argument, which is still needed here or was yielded before.
        analysis = self.filter.analyse(forecast.clone(), measurements)
        if not isinstance(analysis, Tensor) or (analysis.shape, analysis.dtype) != (forecast.shape, forecast.dtype):
            raise LagtorchError(
                f"{type(self.filter).__name__}.analyse must return the members, {describe_value(forecast)}, "
                f"not {describe_value(analysis)}."
            )
        if relaxation:
            analysis = relax(analysis, forecast, relaxation)
        return basis.from_grid(analysis) if self.localisation else analysis

    def _mix(self, rotation: Tensor) -> None:
        """Replace the members, and their tracers, by the combinations in `rotation` `[B, E, E]`."""
        self.copies = Copies(rotation @ self.copies.members, rotation @ self.copies.places)

    def _draw(self, purpose: str, step: int, *shape: int) -> Tensor:
        return self.context.streams.by_step(purpose, shape, step, step + 1)[0]
