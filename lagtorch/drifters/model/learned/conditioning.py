"""The posterior of the flow given one set of steps, by simple kriging.

If the steps' velocities $y$ have the covariance $K = L L^T$, and $k$ is their covariance with the flow at a site, the
flow there has the mean $k^T K^{-1} y$ and the covariance $C(0) - k^T K^{-1} k$ (Rasmussen and Williams, 2006, section
2.2). The code calls $L^{-1} y$ the innovations, $K^{-1} y$ the weights, and $L^{-1} k$ the whitened cross-covariance.
"""

from collections.abc import Callable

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
    """The flow given M steps.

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
        """Return the mean `[N, 2]` of the flow."""
        innovations = self._solve(self._steps.velocity.reshape(-1, 1), "N")
        if not self._causal:
            weights = torch.from_numpy(self._solve(innovations, "T")).view(-1, 2, 1)
            return kriging_mean(self._model, self._steps.sites, sites, lambda times: weights, self._dtype)

        def weights_until(times: np.ndarray) -> Tensor:
            distinct, which = np.unique(times, return_inverse=True)
            known = np.repeat(self._steps.end, 2)[:, None] <= distinct
            return torch.from_numpy(self._solve(innovations * known, "T")[:, which]).reshape(-1, 2, len(times))

        return kriging_mean(self._model, self._steps.sites, sites, weights_until, self._dtype)

    def mean_given(self, data: np.ndarray) -> Callable[[Sites], np.ndarray]:
        """Return the mean `[N, 2, K]` given all steps with the velocities `[M, 2, K]`, as a function of the sites."""
        weights = self._solve(self._solve(data.reshape(2 * len(data), -1), "N"), "T").reshape(data.shape)
        weight_u, weight_v = (part.contiguous() for part in torch.from_numpy(weights).to(self._dtype).unbind(dim=1))
        model, observed = self._model, self._steps.sites  # the function must not keep the large factor alive

        def mean(sites: Sites) -> np.ndarray:
            means = weight_u.new_empty(len(sites), 2, data.shape[-1])
            for block, (uu, uv, vu, vv) in covariances(model, observed, sites, means.dtype):
                means[block] = torch.stack([uu.T @ weight_u + vu.T @ weight_v, uv.T @ weight_u + vv.T @ weight_v], 1)
            return means.numpy()

        return mean

    def variance(self, sites: np.ndarray) -> np.ndarray:
        """Return the variances `[N, 2]` of the flow at a few sites `[N, 4]`. It needs no inverse of L."""
        steps = self._steps
        cross = self._model.flow_covariance(torch.from_numpy(steps.sites)[:, None], torch.from_numpy(sites))
        explained = (self._solve(cross.matrix().numpy(), "N") ** 2).reshape(len(steps), 2, -1, 2).sum(axis=1)
        if self._causal:
            explained *= (steps.end[:, None] <= end_times(sites))[..., None]
        prior = self._model.flow_variance(torch.from_numpy(sites[:, 3])).numpy()
        return prior[:, None] - explained.sum(axis=0)

    def covariance_and_residual(self, sites: Sites, chi_square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flow's covariance, and the size of the residuals near each site.

        Args:
            sites: The N sites.
            chi_square: The squared standardised residuals `[M]` of the steps.

        Returns:
            The covariance `[N, 2, 2]` in units of speed squared, and a weighted mean `[N]` of `chi_square`. A step's
            weight is $E[(y - f)^2]^{-3}$, for its velocity $y$ and the flow $f$ at the site under the prior.
        """
        model = self._model
        steps = self._steps
        dtype = self._dtype
        whitening = torch.from_numpy(self._solve(np.eye(2 * len(steps)), "N")).to(dtype).contiguous()
        table = sites.table()
        prior = model.flow_variance(torch.from_numpy(table[:, 3]))
        step_variance = model.step_variance(torch.from_numpy(steps.span)).to(dtype)[:, None]
        site_ends = torch.from_numpy(end_times(table))
        covariance = prior[:, None, None] * torch.eye(2)
        local_chi_square = torch.empty_like(prior)
        for block, (uu, uv, vu, vv) in covariances(model, steps.sites, sites, dtype):
            whitened_u = whitening @ torch.stack([uu, vu], dim=1).flatten(0, 1)
            whitened_v = whitening @ torch.stack([uv, vv], dim=1).flatten(0, 1)
            mean_square_difference = (step_variance - uu - vv) / prior[block].to(dtype) + 1
            similarity = mean_square_difference.clamp_(min=1e-9).reciprocal_().pow_(3)
            if self._causal:
                known = torch.from_numpy(steps.end)[:, None] <= site_ends[block]
                similarity *= known
                whitened_u *= known.repeat_interleave(2, dim=0)
                whitened_v *= known.repeat_interleave(2, dim=0)
            mixed = (whitened_u * whitened_v).sum(dim=0)
            explained = [whitened_u.square_().sum(dim=0), mixed, mixed, whitened_v.square_().sum(dim=0)]
            covariance[block] -= torch.stack(explained, dim=1).view(-1, 2, 2)
            weighted = torch.from_numpy(chi_square).to(dtype) @ similarity
            local_chi_square[block] = (weighted / similarity.sum(dim=0)).double()
        return covariance.numpy(), local_chi_square.nan_to_num(nan=1.0).numpy()

    def _solve(self, values: np.ndarray, transpose: str) -> np.ndarray:
        """Solve with L if `transpose` is "N", or with its transpose if it is "T", for values `[2 M, ...]`."""
        return solve_triangular(self._factor, values, trans=transpose, lower=True, check_finite=False)
