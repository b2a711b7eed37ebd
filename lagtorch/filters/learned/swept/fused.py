"""The swept model's passes and filter steps, by the kernels."""

import numpy as np
import torch
from numpy import ndarray

from lagtorch.filters.learned.swept.dynamics import Step
from lagtorch.filters.learned.swept.passes import Gradient, PooledTracks, record_moments
from lagtorch.kernels.jit import round_up, workspace
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES
from lagtorch.kernels.swept import Stages, StepArrays
from lagtorch.kernels.swept_learning import (
    Forcings,
    History,
    accumulate_curvature,
    differentiate_intervals,
    filter_intervals,
)
from lagtorch.kernels.update import make_analysis


def make_sweep(step: Step, layout: Layout) -> StepArrays:
    """Copy one run's step into the kernels' layout."""
    matrix, shift, noise, angles = (part.detach().numpy() for part in step)
    matrices = layout.pad_square(matrix), layout.pad_square(matrix.T)
    first_mode = round_up(angles.shape[1], 2)
    return StepArrays(*matrices, layout.pad(shift), layout.pad_square(noise), np.array(angles, order="C"), first_mode)


def make_stages(width: int, dtype: np.dtype) -> Stages:
    """Make room for the stages of a forecast."""
    shapes = [(3, width), (2, width, width), (2, 2, width, width), (width, width)]
    stages = Stages(*(workspace(*shape, dtype=dtype) for shape in shapes))
    stages.jacobians[:] = np.eye(width)
    return stages


class FusedFitPasses:
    """The `FitPasses` in kernels."""

    def __init__(self, summary: PooledTracks) -> None:
        count, n = summary.values.shape
        self.layout = Layout(n)
        self.shares = summary.shares
        self.first_mean = summary.mean.numpy()
        self.first_covariance = summary.covariance.numpy()
        width = self.layout.width
        used = self.layout.used
        self.history = History(*(workspace(count, *[width] * rank) for rank in (2, 1, 1, 2)))
        self.history.operator[:, :n, used] = summary.operator.numpy()
        self.history.values[:, :n] = summary.values.numpy()
        self.stages = make_stages(width, np.dtype(np.float64))
        self.analysis = make_analysis(width // 2, self.layout, np.float64)

    def log_likelihood(self, step: Step) -> float:
        self.sweep = make_sweep(step, self.layout)
        mean = self.layout.pad(self.first_mean)
        covariance = self.layout.pad_square(self.first_covariance)
        return filter_intervals(mean, covariance, self.sweep, self.stages, self.analysis, self.history)

    def gradient(self) -> Gradient:
        width = self.layout.width
        used = self.layout.used
        matrix, noise = workspace(2, width, width)
        shift = workspace(width)
        totals = self.sweep._replace(matrix=matrix, shift=shift, noise=noise)
        sources = workspace(len(self.history.operator), 2, width)
        scratch = workspace(4, width, width), workspace(4, width)
        differentiate_intervals(totals, sources, self.sweep, self.stages, self.history, *scratch)
        grad_step = torch.tensor(matrix[used, used]), torch.tensor(shift[used]), torch.tensor(noise[used, used])
        return Gradient(grad_step, sources[:, 0, used], sources[:, 1, used])

    def curvature(self, sources: ndarray, forcings: Forcings, count: int) -> ndarray:
        width = self.layout.width
        columns = round_up(count, LANES)
        forcings = forcings._replace(targets=forcings.targets + self.layout.used.start)
        total = workspace(columns, columns)
        scratch = workspace(3, width, width), workspace(3, width, columns)
        accumulate_curvature(total, sources, forcings, self.shares, self.sweep, self.stages, self.history, *scratch)
        return total[:count, :count]

    def moments(self) -> tuple[ndarray, ndarray]:
        used = self.layout.used
        return record_moments(self.history.means[:, used], self.history.covariances.mean(0)[used, used])
