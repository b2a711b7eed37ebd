"""The linear algebra that the analyses share. Members are rows, so an ensemble is `[..., E, n]`.

Nothing here waits for a GPU or raises on NaN, so a run that diverges does not stop the others of its batch. A result
that rounding has spoilt is made NaN, which marks its run as diverged.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from lagtorch.filters.ensemble.measurements import Measurements


def centred(ensemble: Tensor) -> Tensor:
    """The anomalies: each member less the mean of the members."""
    return ensemble - ensemble.mean(-2, keepdim=True)


def _identity(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def _plus_identity(square: Tensor) -> Tensor:
    return square + _identity(square)


def worst_condition(dtype: torch.dtype) -> float:
    """Give the largest condition number that still leaves a third of this precision's digits."""
    return torch.finfo(dtype).eps ** (-2 / 3)


def _solve_covariance(covariance: Tensor, right: Tensor) -> Tensor:
    """Solve with a unit diagonal, so that units do not matter and a small pivot means that digits were lost."""
    scale = covariance.detach().diagonal(0, -2, -1).rsqrt().unsqueeze(-1)
    factors, pivoting, _ = torch.linalg.lu_factor_ex(covariance * (scale * scale.mT))
    smallest = factors.diagonal(0, -2, -1).unsqueeze(-1).abs().amin(-2, keepdim=True)
    checked = scale.where(smallest > 1 / worst_condition(covariance.dtype), math.nan)
    return checked * torch.linalg.lu_solve(factors, pivoting, scale * right)


def apply_gain(innovations: Tensor, ensemble: Tensor, measurements: Measurements) -> Tensor:
    """Multiply each member's innovation by the ensemble's Kalman gain.

    With A and Y the anomalies of the state and of the predictions, the gain is `K = A'Y (Y'Y + (E - 1) R)^-1`. Tapers
    multiply A'Y and Y'Y entry by entry. Without them, the system is solved in the smaller of the two spaces, that of
    the members or that of the observations.

    Args:
        innovations: `[B, E, m]`.
        ensemble: The forecast, `[B, E, n]`.
        measurements: The predictions, their variance R and perhaps the tapers.

    Returns:
        The change of each member, `[B, E, n]`.
    """
    anomalies = centred(ensemble)
    spread = centred(measurements.predicted)
    members, count = spread.shape[1:]
    error = (members - 1) * measurements.variance
    neighbourhoods = measurements._neighbourhoods()
    if members < count and measurements.taper is None and neighbourhoods is None:
        weighted = spread / error[:, None]
        precision = _plus_identity(weighted @ spread.mT)
        return _solve_covariance(precision, weighted @ innovations.mT).mT @ anomalies
    covariance = spread.mT @ spread
    if measurements.taper is not None:
        covariance = covariance * measurements.taper
    covariance = covariance + error.diag_embed()
    if neighbourhoods is not None:
        return neighbourhoods.regress(_solve_covariance(covariance, innovations.mT), spread, anomalies)
    if anomalies.shape[-1] < members:  # solve for whichever has fewer columns
        return innovations @ _solve_covariance(covariance, spread.mT @ anomalies)
    return _solve_covariance(covariance, innovations.mT).mT @ (spread.mT @ anomalies)


def half_gain_update(ensemble: Tensor, measurements: Measurements) -> Tensor:
    """Apply the whole gain to the mean of `ensemble` [B, E, n], and half of it to the anomalies."""
    halfway = (measurements.predicted + measurements.predicted.mean(1, keepdim=True)) / 2
    return ensemble + apply_gain(measurements.observed[:, None] - halfway, ensemble, measurements)


def transform(anomalies: Tensor, spread: Tensor, innovation: Tensor) -> Tensor:
    """Apply the ensemble transform with the symmetric square root.

    With `T = (I + S S')^-1/2`, the anomalies become `T A` and the mean moves by `d S' T T A`. With fewer observations
    than members, the same comes from the smaller `Z = (I + S'S)^-1/2`, since `T = I - S Z (I + Z)^-1 Z S'`.

    Args:
        anomalies: A, `[..., E, n]`.
        spread: S, the whitened anomalies of the predictions, `[..., E, m]`.
        innovation: d, whitened likewise, `[..., 1, m]`.

    Returns:
        The analysed members less the forecast's mean, `[..., E, n]`.
    """
    members, count = spread.shape[-2:]
    if members <= count:
        return transform_members(anomalies, spread @ spread.mT, innovation @ spread.mT)
    root = inverse_root(spread.mT @ spread)
    directions = root @ spread.mT
    weights = innovation @ root - torch.linalg.solve_ex(_plus_identity(root), directions).result.mT
    return anomalies + weights @ (directions @ anomalies)


def transform_members(anomalies: Tensor, information: Tensor, innovation: Tensor) -> Tensor:
    """Do as `transform` does, from what the observations say in ensemble space (Hunt, Kostelich and Szunyogh, 2007).

    Args:
        anomalies: A, `[..., E, n]`.
        information: The observations' information matrix `S S'`, `[..., E, E]`.
        innovation: The innovation in ensemble space, `d S'`, `[..., 1, E]`.
    """
    root = inverse_root(information)
    return (root + innovation @ root @ root) @ anomalies


def inverse_root(information: Tensor) -> Tensor:
    """Compute `(I + information)^-1/2` to rounding, by the coupled Newton-Schulz iteration.

    It takes matrix products alone. An eigendecomposition would be slower for many small matrices, would make a GPU
    wait for the host, and has no gradient where eigenvalues repeat, as they do here.

    Args:
        information: Symmetric matrices with no negative eigenvalue, `[..., k, k]`.

    Returns:
        The symmetric roots, `[..., k, k]`. They are NaN where rounding would swamp the identity.
    """
    matrices = information.flatten(0, -3)
    identity = _identity(information).expand_as(matrices)
    bound = 1 + torch.linalg.matrix_norm(matrices.detach(), keepdim=True)
    precision = torch.finfo(information.dtype).eps
    worst = worst_condition(information.dtype)
    # Reading the bound costs nothing on a CPU. Elsewhere, allow for the worst that this precision can hold.
    condition = min(worst, float(bound.max())) if information.is_cpu else worst
    bound = bound.where(bound <= worst, math.nan)
    (constant, slope), *later = _newton_schulz_steps(condition, precision)
    root = (identity + matrices) / bound
    factor = inverse = torch.add(constant * identity[:1], root, alpha=slope)
    for constant, slope in later:
        root = torch.bmm(root, factor)
        factor = torch.baddbmm(identity, inverse, root, beta=constant, alpha=slope)
        inverse = torch.bmm(factor, inverse)
    return (inverse * bound.rsqrt()).reshape(information.shape)


def _newton_schulz_steps(condition: float, precision: float) -> Iterator[tuple[float, float]]:
    """Yield (a, b) for the steps `x <- x (a + b x^2)` that bring every x in `[condition^-1/2, 1]` to 1.

    The plain iteration has (3/2, -1/2). Scaling x first, as Chen and Chow (2014) do, halves the number of steps.
    """
    lowest = 1 / math.sqrt(condition)
    while True:
        safe = max(lowest, 0.1)  # a larger scale would lose digits of the largest eigenvalue
        scale = math.sqrt(3 / (1 + safe + safe**2))
        yield 1.5 * scale, -0.5 * scale**3
        lowest = scale * lowest * (3 - (scale * lowest) ** 2) / 2
        if 1 - lowest <= 2 * precision:
            return


def log_density(measurements: Measurements, count: Tensor) -> Tensor:
    """Compute the logarithm of the Gaussian density that the members' predictions give to the observations.

    With the whitened anomalies S and innovation d, and `C = I + S'S` with `S'S` tapered, it is
    `-((E - 1) d C^-1 d' + log det C + log det R + p log 2 pi) / 2`.

    Args:
        measurements: A missing observation has the variance 1.
        count: p, the number of observations that are not missing, `[B]`.

    Returns:
        `[B]`.
    """
    spread, innovation = measurements.whitened()
    members, size = spread.shape[1:]
    if members < size and measurements.taper is None:  # Woodbury's identity gives the same from a smaller matrix
        root = torch.linalg.cholesky_ex(_plus_identity(spread @ spread.mT)).L
        explained = torch.linalg.solve_triangular(root, spread @ innovation.mT, upper=False)
        misfit = innovation.square().sum((1, 2)) - explained.square().sum((1, 2))
    else:
        products = spread.mT @ spread
        tapered = products if measurements.taper is None else products * measurements.taper
        root = torch.linalg.cholesky_ex(_plus_identity(tapered)).L
        misfit = torch.linalg.solve_triangular(root, innovation.mT, upper=False).square().sum((1, 2))
    volume = 2 * root.diagonal(0, -2, -1).log().sum(-1) + measurements.variance.log().sum(-1)
    return -((members - 1) * misfit + volume + count * math.log(math.tau)) / 2
