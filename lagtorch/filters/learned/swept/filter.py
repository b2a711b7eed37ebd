"""The filter of a swept model that is learned from the tracks."""

import math
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.filters.base import Filter, Given, basis_of
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import Bridge, as_record
from lagtorch.filters.kalman import kalman_update, matvec
from lagtorch.filters.learned.swept.dynamics import Step, discretise, predict, turning_rates
from lagtorch.filters.learned.swept.fused import make_stages, make_sweep
from lagtorch.filters.learned.swept.learn import learn_swept, stored_numbers
from lagtorch.filters.learned.swept.model import load_swept_model
from lagtorch.filters.observations import Observation
from lagtorch.flows.basis import Basis
from lagtorch.kernels.swept import swept_steps
from lagtorch.tracers.steps import Schedule, Steps

_LONGEST_STEP = 0.05  # the error of splitting a step into turns and a matrix grows with its square
_CACHED_STEPS = 64
_USUAL_DT = 0.002


class SweptLSM(Filter[Estimate]):
    """Learns on the flow's own modes, or those up to `max_wavenumber`, and then filters every step.

    Learning pools the steps of each `interval` and takes at most `rounds`. `penalty` scales what a coupling must add to
    the log-likelihood to be kept. `model` is the path of a saved model to use instead.
    """

    knows = "modes"
    basis: Basis

    def __init__(
        self,
        max_wavenumber: int | None = None,
        interval: float = 0.05,
        rounds: int = 40,
        penalty: float = 1.0,
        model: str | None = None,
    ) -> None:
        if max_wavenumber is not None:
            require_count("max_wavenumber", max_wavenumber)
        require_positive("interval", interval)
        require_count("rounds", rounds, 0)
        require_positive("penalty", penalty, or_zero=True)
        self.max_wavenumber, self.interval, self.rounds, self.penalty = max_wavenumber, interval, rounds, penalty
        self.saved = None if model is None else load_swept_model(model)
        self.learning_share = 0.0 if self.saved else 0.7
        self.learns = self.saved is None

    def _modes(self, basis: Basis) -> Basis:
        return basis.truncated(self.max_wavenumber) if self.max_wavenumber else basis

    def check(self, flow: Given) -> None:
        basis = basis_of(flow)
        if self.saved and basis is not None and self.saved.basis != self._modes(basis):
            raise LagtorchError("its saved model has other modes than this flow and max_wavenumber give.")

    def has_kernel(self, flow: Given) -> bool:
        return True

    def schedule(self, context: Context) -> Schedule:
        return Schedule(context.tracks)

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        return 0 if self.saved else stored_numbers(size, min(steps, math.ceil(steps * _USUAL_DT / self.interval)))

    def learned(self, run: int) -> dict[str, Any] | None:
        """The content of a file that holds this run's model."""
        return None if self.saved else self.models[run].to_json()

    def init(self, context: Context) -> Estimate:
        self.context, self.basis = context, self._modes(context.basis)
        options = self.interval, self.rounds, self.penalty
        self.models = [self.saved or learn_swept(self.basis, run, *options) for run in context.single_runs()]
        self._steps: dict[float, Step] = {}
        mean, covariance = (self._stacked(name).to(context.device, context.dtype) for name in ("mean", "covariance"))
        self.equilibrium = Estimate(mean, covariance)
        return self.equilibrium

    def _stacked(self, name: str) -> Tensor:
        return torch.from_numpy(np.stack([getattr(model, name) for model in self.models]))

    def _schedule(self, dt: float) -> tuple[Step, int, int]:
        """A part of a step of length `dt`, and how often it is taken before the update and after.

        The phases move fast, so a velocity that applies halfway along a step has to meet the state of that time.
        """
        halves = 2 if self.context.tracks.midpoint and not self.context.tracks.sparse else 1
        after = math.ceil(dt / halves / _LONGEST_STEP - 1e-9) or 1
        step = self._steps.get(dt)
        if step is None:
            generator, forcing, diffusion = map(self._stacked, ("generator", "forcing", "diffusion"))
            rates = torch.from_numpy(turning_rates(self.basis))
            exact = discretise(generator, forcing, diffusion, rates, dt / (halves * after))
            step = Step(*(part.to(self.context.device, self.context.dtype) for part in exact))
            if len(self._steps) < _CACHED_STEPS:
                self._steps[dt] = step
        return step, (halves - 1) * after, after

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        assert state.covariance is not None
        mean, covariance = state.mean, state.covariance
        step, before, after = self._schedule(observation.dt)
        for part in range(before + after):
            if part == before:
                rows, values = observation.whitened()
                update = kalman_update(covariance, rows, values - matvec(rows, mean))
                mean, covariance = mean + update.shift, update.covariance
            mean, covariance = predict(mean, covariance, step)
        return Estimate(mean, covariance)

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.context, self.basis)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        assert state.covariance is not None
        bridge = self.bridge
        mean, covariance = bridge.vector(state.mean), bridge.square(state.covariance)
        inputs = make_stages(bridge.layout.width, bridge.dtype), bridge.observer, bridge.analysis, as_record(steps)
        start = steps.first
        for dt, equal in groupby(steps.lengths.tolist()):
            (matrix, shift, noise, angles), before, after = self._schedule(dt)
            sweep, last = make_sweep(Step(matrix[0], shift[0], noise[0], angles), bridge.layout), start + len([*equal])
            swept_steps(mean, covariance, sweep, before, after, *inputs, start, last)
            start = last
        return Estimate(bridge.tensor(mean), bridge.tensor(covariance))
