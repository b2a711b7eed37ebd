"""The posterior of the flow given one set of steps, by simple kriging.

If the steps' velocities $y$ have the covariance $K = L L^T$, and $k$ is their covariance with the flow at a site, the
flow there has the mean $k^T K^{-1} y$ and the covariance $C(0) - k^T K^{-1} k$ (Rasmussen and Williams, 2006, section
2.2). The code calls $L^{-1} y$ the innovations, $K^{-1} y$ the weights, and $L^{-1} k$ the whitened cross-covariance.

The steps see the flow as a coast steers it. What is predicted here is the sum of the bands, before that.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, StepPairs
from lagtorch.drifters.model.learned.covariances import (
    PAIRS_AT_ONCE,
    block_slices,
    covariances,
    end_times,
    kriging_mean,
)
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps

_SINGLE_PRECISION_NOISE = 1e-4  # of the flow's variance
_ROWS_AT_ONCE = 128


class Spread(NamedTuple):
    """How well the bands are known at N sites."""

    covariance: np.ndarray  # [N, 2, 2] of the velocity
    derivative_variance: np.ndarray  # [N, F] of the readouts; NaN off the grid
    chi_square: np.ndarray  # [N] the mean squared standardised residual of the steps nearby


def step_covariance_matrix(model: BandModel, steps: DrifterSteps) -> np.ndarray:
    """Return the covariance `[2 M, 2 M]` of the steps' velocities. Only its lower triangle is complete."""
    matrix = np.zeros((2 * len(steps), 2 * len(steps)))
    every = np.arange(len(steps))
    for block in block_slices(len(steps), min(PAIRS_AT_ONCE // len(steps) + 1, 64)):
        pairs = StepPairs.of(steps, every[block, None], every[None, : block.stop])
        matrix[2 * block.start : 2 * block.stop, : 2 * block.stop] = model.step_covariance(pairs).matrix().numpy()
    return matrix


def factorise(lower: np.ndarray) -> np.ndarray:
    """Overwrite the lower triangle of a covariance with its Cholesky factor, and return that."""
    return cholesky(lower.T, overwrite_a=True, check_finite=False).T


class Posterior:
    """The bands given M steps.

    Args:
        model: The flow's prior and the tracers' noise.
        steps: The steps.
        extra_noise: A variance `[M]` to add to each step's components, in units of speed squared.
        causal: Whether a site may use only the steps that have ended by its own end. The steps must then be in the
            order of their ends, so that a leading block of the Cholesky factor belongs to each such past.
    """

    def __init__(self, model: BandModel, steps: DrifterSteps, extra_noise: np.ndarray, causal: bool) -> None:
        self._model = model
        self._steps = steps
        self._causal = causal
        covariance = step_covariance_matrix(model, steps)
        covariance[np.diag_indices_from(covariance)] += np.repeat(extra_noise, 2)
        self._factor = factorise(covariance)
        # Sites are twice as fast in single precision, which is enough unless the steps pin the flow down very tightly.
        noise = model.noise_variance(torch.from_numpy(steps.span)).min()
        self._dtype = torch.float32 if noise > _SINGLE_PRECISION_NOISE * model.variance.sum() else torch.float64

    def mean(self, sites: Sites) -> np.ndarray:
        """Return the means `[N, V]` of the velocity and of the sites' readouts."""
        innovations = self._solve(self._steps.velocity.reshape(-1, 1), "N")
        if not self._causal:
            weights = self._weights(innovations)
            return kriging_mean(self._model, self._steps.sites, sites, lambda times: weights, self._dtype)

        def weights_until(times: np.ndarray) -> Tensor:
            distinct, which = np.unique(times, return_inverse=True)
            known = np.repeat(self._steps.end, 2)[:, None] <= distinct
            return self._weights(innovations * known)[..., which]

        return kriging_mean(self._model, self._steps.sites, sites, weights_until, self._dtype)

    def mean_given(self, data: np.ndarray) -> Callable[[Sites], np.ndarray]:
        """Return the mean `[N, 2, K]` given all steps with the velocities `[M, 2, K]`, as a function of the sites."""
        weights = self._weights(self._solve(data.reshape(2 * len(data), -1), "N")).to(self._dtype).flatten(0, 1)
        model, observed = self._model, self._steps.sites  # the function must not keep the large factor alive

        def mean(sites: Sites) -> np.ndarray:
            means = weights.new_empty(len(sites), 2, weights.shape[-1])
            for block, cross in covariances(model, observed, sites, means.dtype):
                product = cross.view(len(weights), -1).T @ weights
                means[block] = product.view(*cross.shape[2:], -1).transpose(1, 2)
            return means.numpy()

        return mean

    def variance(self, sites: np.ndarray) -> np.ndarray:
        """Return the variances `[N, 2]` of the velocity at a few sites `[N, 4]`. It needs no inverse of L."""
        steps = self._steps
        cross = self._model.flow_covariance(torch.from_numpy(steps.sites)[:, None], torch.from_numpy(sites))
        matrix = cross.matrix().numpy().reshape(len(steps), 2, -1)
        if steps.steering is not None:
            matrix = steps.steering @ matrix
        whitened = self._solve(matrix.reshape(2 * len(steps), -1), "N")
        explained = (whitened**2).reshape(len(steps), 2, -1, 2).sum(axis=1)
        if self._causal:
            explained *= (steps.end[:, None] <= end_times(sites))[..., None]
        prior = self._model.flow_variance(torch.from_numpy(sites[:, 3])).numpy()
        return prior[:, None] - explained.sum(axis=0)

    def spread(self, sites: Sites, chi_square: np.ndarray) -> Spread:
        """Return the variances at some sites, and the size of the residuals near each.

        Args:
            sites: The N sites.
            chi_square: The squared standardised residuals `[M]` of the steps. In their mean, a step has the weight
                $E[(y - f)^2]^{-3}$, for its velocity $y$ and the flow $f$ at the site under the prior.
        """
        model = self._model
        steps = self._steps
        dtype = self._dtype
        table = sites.table()
        prior = model.flow_variance(torch.from_numpy(table[:, 3]))
        step_variance = model.step_variance(torch.from_numpy(steps.span)).to(dtype)[:, None, None]
        site_ends = torch.from_numpy(end_times(table))
        explained = prior.new_full((len(sites), sites.values), torch.nan)
        mixed, local_chi_square = prior.new_empty(2, len(sites))
        for block, cross in covariances(model, steps.sites, sites, dtype):
            whitened = self._whiten(cross)
            mean_square_difference = (step_variance - cross[:, 0, :, 0] - cross[:, 1, :, 1]) / prior[block].to(
                dtype
            ) + 1
            similarity = mean_square_difference.clamp_(min=1e-9).reciprocal_().pow_(3)
            if self._causal:
                known = torch.from_numpy(steps.end)[:, None, None] <= site_ends[block]
                similarity *= known
                whitened *= known[:, None, :, None]
            whitened = whitened.flatten(0, 1)
            mixed[block] = (whitened[:, :, 0] * whitened[:, :, 1]).sum(dim=0).double()
            explained[block, : cross.shape[3]] = whitened.square_().sum(dim=0).mT.double()
            weighted = torch.tensordot(torch.from_numpy(chi_square).to(dtype), similarity, dims=1)
            local_chi_square[block] = (weighted / similarity.sum(dim=0)).double()
        covariance = torch.stack([prior - explained[:, 0], -mixed, -mixed, prior - explained[:, 1]], dim=1)
        derivative_variance = -explained[:, 2:].numpy()
        derivative_variance[: sites.on_grid] += np.tile(model.prior_variances(sites.readouts), (len(sites.times), 1))
        return Spread(covariance.view(-1, 2, 2).numpy(), derivative_variance, local_chi_square.nan_to_num(1.0).numpy())

    @cached_property
    def _whitening(self) -> Tensor:
        """The matrix `[2 M, 2 M]` that steers the bands' covariances with the steps, and solves with L."""
        return self._weights(np.eye(len(self._factor))).flatten(0, 1).T.to(self._dtype).contiguous()

    def _whiten(self, cross: Tensor) -> Tensor:
        """Whiten covariances `[M, 2, ...]`. The blocks above the matrix's diagonal are zero, and are skipped."""
        columns = cross.view(len(self._factor), -1)
        whitened = torch.empty_like(columns)
        for rows in block_slices(len(columns), _ROWS_AT_ONCE):
            torch.mm(self._whitening[rows, : rows.stop], columns[: rows.stop], out=whitened[rows])
        return whitened.view_as(cross)

    def _weights(self, innovations: np.ndarray) -> Tensor:
        """The weights `[M, 2, K]` of the bands' covariances with the steps, for innovations `[2 M, K]`."""
        return torch.from_numpy(self._steps.to_bands(self._solve(innovations, "T").reshape(len(self._steps), 2, -1)))

    def _solve(self, values: np.ndarray, transpose: str) -> np.ndarray:
        """Solve with L if `transpose` is "N", or with its transpose if it is "T", for values `[2 M, ...]`."""
        return solve_triangular(self._factor, values, trans=transpose, lower=True, check_finite=False)
