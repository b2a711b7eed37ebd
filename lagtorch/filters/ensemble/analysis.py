"""Hands the controls to a filter's `analyse`, with the inflation before it and the relaxation after."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.ensemble.algebra import half_gain_update
from lagtorch.filters.ensemble.controls import Controls
from lagtorch.filters.ensemble.displacements import MeasuredDisplacements
from lagtorch.filters.ensemble.inflation import inflate, relax
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.estimates import describe_value
from lagtorch.flows.basis import Basis

if TYPE_CHECKING:
    from lagtorch.filters.ensemble.base import EnsembleFilter

_FARTHEST = 1e6  # bounds the copies of a tracer that never reports again, which would be inflated without end


class Analysis:
    """Corrects the parts of an ensemble by this filter's rules. With a radius, states are corrected on their grid."""

    def __init__(self, filter: "EnsembleFilter", basis: Basis) -> None:
        self._filter = filter
        self._basis = basis
        self._is_local = filter.radius is not None

    def inflate(
        self, controls: Controls, places: Tensor, factor: Tensor, reach: tuple[Tensor, Tensor] | None
    ) -> tuple[Controls, Tensor]:
        """Widen the controls, and with them the places `[B, E, 2L]` that they led to.

        Args:
            controls: Their parameters keep their spread.
            places: They give the predictions.
            factor: `[B, 1, 1]`.
            reach: For a local inflation, what `MeasuredDisplacements.reach` gives.
        """
        if reach is None:
            flow = inflate(controls.flow, factor[..., None])
            on_tracers = factor
        else:
            on_grid, on_tracers = (1 + (factor - 1) * share for share in reach)
            flow = self._basis.from_grid(inflate(self._basis.to_grid(controls.flow), on_grid[:, :, None]))
        tracers = inflate(controls.tracers, on_tracers[:, :, None])
        return Controls(flow, tracers, controls.parameters), inflate(places, on_tracers)

    def of_controls(self, controls: Controls, measurements: MeasuredDisplacements, with_tracers: bool) -> Controls:
        """Analyse and relax the flow's controls, and the tracers' if they are still needed."""
        filter = self._filter
        flow, tracers, parameters = controls
        if filter.passes and not self._is_local:  # one call serves both
            joined = self._call(torch.cat([flow.flatten(2), tracers.flatten(2)], 2), measurements, filter.relaxation)
            new_flow, new_tracers = joined.split([flow.shape[2:].numel(), tracers.shape[2:].numel()], 2)
            return Controls(new_flow.view(flow.shape), new_tracers.view(tracers.shape), parameters)
        flow = self.of_states(flow, measurements, filter.relaxation)
        if with_tracers:
            at_tracers = measurements.for_tracers(tracers.shape[2])
            if filter.analyses_tracers or filter.passes:
                new_tracers = self._call(tracers.flatten(2), at_tracers, 0.0)
            else:
                new_tracers = half_gain_update(tracers.flatten(2), at_tracers)
            if filter.relaxation and (filter.passes or filter.shared_error):
                new_tracers = relax(new_tracers, tracers.flatten(2), filter.relaxation)
            tracers = new_tracers.clamp(-_FARTHEST, _FARTHEST).reshape(tracers.shape)
        return Controls(flow, tracers, parameters)

    def of_states(self, states: Tensor, measurements: MeasuredDisplacements, relaxation: float) -> Tensor:
        """Analyse `[B, E, k, n]`, which holds k states of each member, or their noise."""
        forecast = self._basis.to_grid(states) if self._is_local else states
        analysis = self._call(forecast.flatten(2), measurements.for_grids(states.shape[2]), relaxation)
        analysis = analysis.reshape(forecast.shape)
        return self._basis.from_grid(analysis) if self._is_local else analysis

    def _call(self, forecast: Tensor, measurements: Measurements, relaxation: float) -> Tensor:
        # A user's analysis may write over its argument, which is still needed here or was yielded before.
        analysis = self._filter.analyse(forecast.clone(), measurements)
        if not isinstance(analysis, Tensor) or (analysis.shape, analysis.dtype) != (forecast.shape, forecast.dtype):
            raise LagtorchError(
                f"{type(self._filter).__name__}.analyse must return the members, {describe_value(forecast)}, "
                f"not {describe_value(analysis)}."
            )
        return relax(analysis, forecast, relaxation) if relaxation else analysis
