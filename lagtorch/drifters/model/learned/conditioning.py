r"""The law of the flow given one set of steps, by Gaussian conditioning.

If the steps' velocities $y$ have the covariance $K$, and $k$ is their covariance with the flow at a site, the flow
there has the mean $k^T K^{-1} y$ and the covariance $C(0) - k^T K^{-1} k$ (Rasmussen and Williams, Gaussian Processes
for Machine Learning, 2006, section 2.2).
"""

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, StepPairs
from lagtorch.drifters.model.learned.covariances import PAIRS_AT_ONCE, batches, covariances, known_by, weighted_sum
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps

_SINGLE_PRECISION_NOISE = 1e-4  # of the flow's variance


def lower_covariance(model: BandModel, steps: DrifterSteps) -> np.ndarray:
    """Return the covariance `[2 M, 2 M]` of the steps' velocities. Only its lower triangle is complete."""
    matrix = np.zeros((2 * len(steps), 2 * len(steps)))
    every = np.arange(len(steps))
    for rows in batches(len(steps), min(PAIRS_AT_ONCE // len(steps) + 1, 64)):
        pairs = StepPairs.of(steps, every[rows, None], every[None, : rows.stop])
        matrix[2 * rows.start : 2 * rows.stop, : 2 * rows.stop] = model.step_covariance(pairs).matrix().numpy()
    return matrix


def factorise(lower: np.ndarray) -> np.ndarray:
    """Overwrite the lower triangle of a covariance with its Cholesky factor, and return that."""
    return cholesky(lower.T, overwrite_a=True, check_finite=False).T


class Conditioned:
    """The flow given M steps.

    Args:
        model: The flow's prior and the tracers' noise.
        steps: The steps.
        excess: Extra variance `[M]` of each step's components.
        causal: Whether a site may use only the steps that have ended by its own end. The steps must then be in the
            order of their ends, so that a leading block of the Cholesky factor belongs to each such past.
    """

    def __init__(self, model: BandModel, steps: DrifterSteps, excess: np.ndarray, causal: bool) -> None:
        self._model = model
        self._steps = steps
        self._causal = causal
        covariance = lower_covariance(model, steps)
        covariance[np.diag_indices_from(covariance)] += np.repeat(excess, 2)
        self._factor = factorise(covariance)
        # Sites are twice as fast in single precision, which is enough unless the steps pin the flow down very tightly.
        noise = model.noise_variance(torch.from_numpy(steps.duration)).min()
        self._dtype = torch.float32 if noise > _SINGLE_PRECISION_NOISE * model.variance.sum() else torch.float64

    def mean(self, sites: Sites) -> np.ndarray:
        """Return the mean `[N, 2]` of the flow."""
        innovations = self._solve(self._steps.velocity.reshape(-1, 1), "N")
        if not self._causal:
            weights = torch.from_numpy(self._solve(innovations, "T")).view(-1, 2, 1)
            return weighted_sum(self._model, self._steps.sites, sites, lambda times: weights, self._dtype)

        def weights_by(times: np.ndarray) -> Tensor:
            distinct, which = np.unique(times, return_inverse=True)
            known = np.repeat(self._steps.end, 2)[:, None] <= distinct
            return torch.from_numpy(self._solve(innovations * known, "T")[:, which]).reshape(-1, 2, len(times))

        return weighted_sum(self._model, self._steps.sites, sites, weights_by, self._dtype)

    def variance(self, sites: np.ndarray) -> np.ndarray:
        """Return the variances `[N, 2]` of the flow at a few sites `[N, 4]`. For many, `spread` is faster."""
        steps = self._steps
        cross = self._model.flow_covariance(torch.from_numpy(steps.sites)[:, None], torch.from_numpy(sites))
        explained = (self._solve(cross.matrix().numpy(), "N") ** 2).reshape(len(steps), 2, -1, 2).sum(axis=1)
        if self._causal:
            explained *= (steps.end[:, None] <= known_by(sites))[..., None]
        prior = self._model.flow_variance(torch.from_numpy(sites[:, 3])).numpy()
        return prior[:, None] - explained.sum(axis=0)

    def spread(self, sites: Sites, surprise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flow's covariance `[N, 2, 2]`, and a mean `[N]` of the `surprise` `[M]` of the steps nearby."""
        model = self._model
        steps = self._steps
        duration = torch.from_numpy(steps.duration)
        dtype = self._dtype
        whitening = torch.from_numpy(self._solve(np.eye(2 * len(steps)), "N")).to(dtype).contiguous()
        table = sites.table()
        prior = model.flow_variance(torch.from_numpy(table[:, 3]))
        step_variance = (model.flow_variance(duration) + model.noise_variance(duration)).to(dtype)[:, None]
        limits = torch.from_numpy(known_by(table))
        covariance = prior[:, None, None] * torch.eye(2)
        nearby = torch.empty_like(prior)
        for some, (uu, uv, vu, vv) in covariances(model, steps.sites, sites, dtype):
            with_u = whitening @ torch.stack([uu, vu], dim=1).flatten(0, 1)
            with_v = whitening @ torch.stack([uv, vv], dim=1).flatten(0, 1)
            # Likeness falls with the expected square of the difference between the step and the flow at the site.
            likeness = ((step_variance - uu - vv) / prior[some].to(dtype) + 1).clamp_(min=1e-9).reciprocal_().pow_(3)
            if self._causal:
                known = torch.from_numpy(steps.end)[:, None] <= limits[some]
                likeness *= known
                with_u *= known.repeat_interleave(2, dim=0)
                with_v *= known.repeat_interleave(2, dim=0)
            mixed = (with_u * with_v).sum(dim=0)
            explained = torch.stack([with_u.square_().sum(dim=0), mixed, mixed, with_v.square_().sum(dim=0)], dim=1)
            covariance[some] -= explained.view(-1, 2, 2)
            nearby[some] = (torch.from_numpy(surprise).to(dtype) @ likeness / likeness.sum(dim=0)).double()
        return covariance.numpy(), nearby.nan_to_num(nan=1.0).numpy()

    def _solve(self, values: np.ndarray, transpose: str) -> np.ndarray:
        return solve_triangular(self._factor, values, trans=transpose, lower=True, check_finite=False)
