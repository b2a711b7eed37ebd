"""What an analysis corrects: the ensemble at a fix, or everything that caused it over the last few intervals."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.ensemble.anchors import Restart
from lagtorch.filters.ensemble.forecast import Copies, Forcing, Forecaster


class Controls(NamedTuple):
    """Each member's controls, by the way in which they are localised.

    Attributes:
        flow: Its state, and then the noise of each step, `[B, E, 1 + steps, n]`.
        tracers: Its tracers' places, and then their kicks at each step, `[B, E, 1 + steps, 2L]`.
        parameters: As in `Copies`, `[B, E, P]`.
    """

    flow: Tensor
    tracers: Tensor
    parameters: Tensor

    @classmethod
    def of(cls, copies: Copies) -> "Controls":
        """Make the controls of a forecast with no steps."""
        return cls(copies.members[:, :, None], copies.places[:, :, None], copies.parameters)

    @property
    def start(self) -> Copies:
        """The ensemble before the first step."""
        return Copies(self.flow[:, :, 0], self.tracers[:, :, 0], self.parameters)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Controls":
        """Apply a function of ensembles `[B, E, X]` to each field."""
        return Controls._make(function(field.flatten(2)).view(field.shape) for field in self)


class _Interval(NamedTuple):
    dt: float
    steps: int
    restart: Restart | None  # at the fixes that end it, once they have been analysed


class Window:
    """The last few intervals between fixes, which an iterative filter forecasts again.

    Args:
        forecaster: Runs the flow.
        start: The ensemble at the first time.
        length: How many intervals a pass goes back.

    Attributes:
        controls: The ensemble at the window's start, and the forcing of all its steps.
    """

    def __init__(self, forecaster: Forecaster, start: Copies, length: int) -> None:
        self.controls = Controls.of(start)
        self._forecaster = forecaster
        self._length = length
        self._intervals: list[_Interval] = []
        self._first_end = start

    def add_interval(self, parts: list[Forcing]) -> None:
        """Take on the forcing that the newest interval was first forecast with."""
        noise = [part.noise.permute(1, 2, 0, 3) for part in parts if part.noise is not None]
        kicks = [part.kicks.permute(1, 2, 0, 3) for part in parts if part.kicks is not None]
        flow, tracers, parameters = self.controls
        self.controls = Controls(torch.cat([flow, *noise], 2), torch.cat([tracers, *kicks], 2), parameters)
        self._intervals.append(_Interval(parts[0].dt, sum(part.steps for part in parts), None))

    def forecast(self, controls: Controls) -> Copies:
        """Take these as the controls, and run them to the newest fixes."""
        self.controls = controls
        copies = controls.start
        first = 1
        for number, (dt, steps, restart) in enumerate(self._intervals):
            noise, kicks = (field[:, :, first : first + steps].permute(2, 0, 1, 3) for field in controls[:2])
            copies = self._forecaster.forecast(copies, Forcing(dt, steps, noise if len(noise) else None, kicks))
            if number == 0:
                self._first_end = copies
            if restart is not None:
                copies = copies._replace(places=restart(copies.places))
            first += steps
        return copies

    def close_interval(self, restart: Restart) -> None:
        """End the newest interval. If the window is full, let its oldest go."""
        self._intervals[-1] = self._intervals[-1]._replace(restart=restart)
        if len(self._intervals) < self._length:
            return
        oldest = self._intervals.pop(0)
        assert oldest.restart is not None
        start = Controls.of(self._first_end._replace(places=oldest.restart(self._first_end.places)))
        flow = torch.cat([start.flow, self.controls.flow[:, :, 1 + oldest.steps :]], 2)
        tracers = torch.cat([start.tracers, self.controls.tracers[:, :, 1 + oldest.steps :]], 2)
        self.controls = Controls(flow, tracers, start.parameters)
