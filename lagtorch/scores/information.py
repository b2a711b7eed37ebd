"""Scores in a filter's own coefficients. A `spread` is covariances `[T, n, n]`, or their diagonals `[T, n]`."""

import torch
from torch import Tensor


def marginal(spread: Tensor, mask: Tensor) -> Tensor:
    """The spread of the coefficients where `mask` `[n]` is true."""
    return spread[:, mask] if spread.ndim == 2 else spread[:, mask][:, :, mask]


def squared_distance(difference: Tensor, spread: Tensor) -> Tensor:
    """The squared Mahalanobis distance `d' R^-1 d` of each `difference` `[T, n]`: `[T]`."""
    if spread.ndim == 2:
        return (difference.square() / spread).sum(-1)
    return torch.linalg.solve_triangular(_root(spread), difference[..., None], upper=False).square().sum((-2, -1))


def dispersion(spread: Tensor, prior: Tensor) -> Tensor:
    """The part of a Gaussian's relative entropy that is due to its covariance (Kleeman, 2002).

    It is `(tr(R R_eq^-1) - n - log det(R R_eq^-1)) / 2`.

    Args:
        spread: The estimate's R at each of T times.
        prior: The equilibrium's R_eq, as a spread of one time.

    Returns:
        The dispersion in nats, `[T]`.
    """
    precision = 1 / prior if prior.ndim == 2 else torch.linalg.inv_ex(prior).inverse
    if spread.ndim == precision.ndim:
        trace = (spread * precision).flatten(1).sum(-1)
    else:
        diagonal, full = sorted([spread, precision], key=Tensor.dim)
        trace = (diagonal * full.diagonal(0, -2, -1)).sum(-1)
    return (trace - spread.shape[-1] - _log_determinant(spread) + _log_determinant(prior)) / 2


def relative_error(estimated: Tensor, true: Tensor) -> float:
    """The norm of the error over the norm of the true values."""
    return float((estimated - true).norm() / true.norm())


def _root(covariance: Tensor) -> Tensor:
    """The Cholesky factor, or NaN where there is none."""
    root, failure = torch.linalg.cholesky_ex(covariance)
    return root.where(failure[:, None, None] == 0, float("nan"))


def _log_determinant(spread: Tensor) -> Tensor:
    return spread.log().sum(-1) if spread.ndim == 2 else 2 * _root(spread).diagonal(0, -2, -1).log().sum(-1)
