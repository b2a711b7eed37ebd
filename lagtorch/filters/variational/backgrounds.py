"""What 4D-Var asks of a background covariance B, and the one that is carried from window to window."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.ensemble.algebra import centred
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.filters.variational.intervals import Interval, Model
from lagtorch.filters.variational.minimise import LinearMap
from lagtorch.flows.cost import counting
from lagtorch.limits import require_memory
from lagtorch.tracers.steps import equal_steps


class Root(NamedTuple):
    """A square root of B: the linear map from standard normals `[B, 1, size]` to the error of a node."""

    size: int
    apply: LinearMap


class Background:
    """The covariance of the node at the window's start, given the fixes up to there.

    Attributes:
        first_state: The estimate at the record's first time, `[B, 1, n]`.
    """

    first_state: Tensor

    def __init__(self, model: Model) -> None:
        self.model = model

    def add_interval(self, interval: Interval, misfits: Tensor) -> None:
        """Take note of a new interval, and of the whitened misfits of its first forecast."""

    def root(self) -> Root:
        """Give a square root of the covariance."""
        raise NotImplementedError

    def preconditioner(self, intervals: Sequence[Interval]) -> LinearMap:
        """Give a guess at the inverse Hessian of the cost of these intervals, as a map of the controls `[B, 1, m]`."""
        return lambda controls: controls

    def slide(self, intervals: Sequence[Interval], nodes: Tensor, noises: Sequence[Tensor], leaving: int) -> None:
        """Move the window's start on by `leaving` intervals, after an analysis that found these nodes and noises."""

    def estimate(self, state: Tensor, since_fixes: float) -> Estimate | Ensemble:
        """Give the estimate at some time after the newest fixes, at which the state is `[B, 1, n]`."""
        return Estimate(self.forecast(state, since_fixes))

    @counting(None)
    def forecast(self, state: Tensor, duration: float) -> Tensor:
        """Give the mean `[B, n]` at some time after the newest fixes. It is no part of the filter's cost."""
        if not duration:
            return state[:, 0]
        steps, dt = equal_steps(duration, self.model.dt)
        return self.model.carry(state, dt, steps)[:, 0]


def hermitian_root(covariance: Tensor) -> Tensor:
    """Take the symmetric roots of `[..., k, k]`, which may be singular. One that is not finite gives NaN."""
    is_finite = covariance.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(covariance.where(is_finite, 0))
    return (vectors * values.clamp(min=0).sqrt()[..., None, :] @ vectors.mH).where(is_finite, torch.nan)


def moments(members: Tensor, normals: Tensor) -> Estimate:
    """Estimate the mean and covariance of members `[B, E, n]` that may be made from these standard normals.

    The part that is linear in the normals has known moments. So a Gaussian start has no sampling error.
    """
    draws, anomalies = centred(normals), centred(members)
    slopes = torch.linalg.solve(draws.mT @ draws, draws.mT @ anomalies)
    rest = anomalies - draws @ slopes
    freedom = members.shape[1] - 1 - normals.shape[2]
    return Estimate((members - normals @ slopes).mean(1), slopes.mT @ slopes + rest.mT @ rest / freedom)


@torch.enable_grad()
def forecast_covariance(model: Model, covariance: Tensor, node: Tensor, dt: float, steps: int, noise: Tensor) -> Tensor:
    """Compute `F P F' + G G'`, with F and G the derivatives of a forecast by its first node and by its noise."""
    # The adjoint of copy i gives row i of both.
    copies, noises = (each.detach().repeat(1, node.shape[-1], 1).requires_grad_() for each in (node, noise))
    diagonal = model.carry(copies, dt, steps, noises).diagonal(0, 1, 2)
    grad_node, grad_noise = torch.autograd.grad(diagonal.sum(), [copies, noises], materialize_grads=True)
    return grad_node @ covariance @ grad_node.mT + grad_noise @ grad_noise.mT


def analysis_covariance(model: Model, covariance: Tensor, interval: Interval) -> Tensor:
    """Condition the covariance of a node on the fixes that end an interval, and let its copies go on from them."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    _, each_place = model.split(identity[None])
    observing = interval.whitened(each_place).mT
    spread = observing @ covariance
    innovations = spread @ observing.mT + each_place.mT @ each_place
    gain = torch.linalg.solve_ex(innovations, spread).result.mT
    # Joseph's form stays positive when the fixes are far more precise than the forecast.
    remaining = identity - gain @ observing
    analysed = remaining @ covariance @ remaining.mT + gain @ gain.mT
    restart = interval.restart
    assert restart.kept is not None
    kept = torch.nn.functional.pad(restart.kept.where(restart.arrived, 1.0), (model.size, 0), value=1.0)
    return kept.mT * analysed * kept


class Carried(Background):
    """The whole covariance of a small flow and its copies, by Kalman's recursion along each analysed path.

    Args:
        model: The forward model.
        inflation: A factor on the spread, for each interval.
    """

    def __init__(self, model: Model, inflation: float) -> None:
        super().__init__(model)
        self._inflation = inflation
        context = model.context
        self._require_room()
        count = 10 * model.size + 200
        usual = moments(model.prior(count), context.streams.normal("members", model.size, count).mT)
        mean, covariance, *_ = context.first_estimate(usual)
        assert covariance is not None
        self.first_state = mean[:, None]
        places = 2 * context.tracks.tracers
        self._at_start = torch.nn.functional.pad(covariance, (0, places, 0, places))
        self._analysed = self.first_state, covariance
        self._since_analysis = 0.0

    def _require_room(self) -> None:
        context = self.model.context
        size = self.model.size + 2 * context.tracks.tracers
        steps = math.ceil(np.diff(context.tracks.fix_times).max() / self.model.dt)
        needed = context.dtype.itemsize * context.batch * size * (5 * steps * self.model.noise_size + 12 * size)
        what = f"Carrying a covariance of {size:,} x {size:,} over {steps:,} steps"
        require_memory(what, needed, "Set covariance=static, or raise the filter's dt", str(context.device))

    def add_interval(self, interval: Interval, misfits: Tensor) -> None:
        self._since_analysis += interval.dt * interval.steps

    def root(self) -> Root:
        matrix = hermitian_root(self._at_start)
        return Root(matrix.shape[-1], lambda normals: normals @ matrix)

    def slide(self, intervals: Sequence[Interval], nodes: Tensor, noises: Sequence[Tensor], leaving: int) -> None:
        covariance = self._at_start
        for number, (interval, noise) in enumerate(zip(intervals, noises, strict=True)):
            node = nodes[:, number, None]
            covariance = forecast_covariance(self.model, covariance, node, interval.dt, interval.steps, noise)
            covariance = analysis_covariance(self.model, self._inflation**2 * covariance, interval)
            if number + 1 == leaving:
                self._at_start = covariance
        size = self.model.size
        self._analysed = nodes[:, -1:, :size], covariance[:, :size, :size]
        self._since_analysis = 0.0

    @counting(None)
    def estimate(self, state: Tensor, since_fixes: float) -> Estimate:
        analysis, covariance = self._analysed
        if duration := self._since_analysis + since_fixes:
            steps, dt = equal_steps(duration, self.model.dt)
            quiet = self.model.context.zeros(1, steps * self.model.noise_size)
            covariance = forecast_covariance(self.model, covariance, analysis, dt, steps, quiet)
        return Estimate(self.forecast(state, since_fixes), (covariance + covariance.mT) / 2)
