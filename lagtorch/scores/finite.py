"""What makes a score fair to an ensemble of E members. E is infinite for a spread that is not from members.

If the truth and the members are draws from one distribution, each score has the value that this itself would get.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

# With fewer members than this beyond the coefficients, a few nearly singular covariances would decide `nees`.
SPARE_MEMBERS = 10


def error_factor(members: float) -> float:
    """The RMS error of an honest ensemble's mean, over its spread (Fortin and others, 2014)."""
    return math.sqrt(1 + 1 / members)


def honest_nees(members: float, size: int) -> float:
    """The mean of `e' R^-1 e / size` for an honest Gaussian ensemble, whose sample covariance R is of this `size`."""
    if math.isinf(members):
        return 1.0
    return (1 + 1 / members) * (members - 1) / (members - size - 2)


def spread_bias(members: float) -> float:
    """The mean of a Gaussian sample's standard deviation, over that of its distribution."""
    if math.isinf(members):
        return 1.0
    half = (members - 1) / 2
    return math.exp(math.lgamma(half + 0.5) - math.lgamma(half)) / math.sqrt(half)


def bin_edges(members: float, bins: int) -> Tensor:
    """The values that cut an honest Gaussian ensemble's error over spread into equally likely bins: `[bins - 1]`."""
    shares = np.arange(1, bins) / bins
    quantiles = special.ndtri(shares) if math.isinf(members) else special.stdtrit(members - 1, shares)
    return torch.from_numpy(quantiles * error_factor(members))


def ensemble_crps(misses: Tensor) -> Tensor:
    """The fair continuous ranked probability score (Ferro, 2014), from each member less the truth, `[..., E]`.

    It is the members' mean distance from the truth, less half the mean distance between two different members.
    """
    count = misses.shape[-1]
    # NumPy sorts along a short axis several times faster than torch does.
    ordered = misses.numpy(force=True).copy()
    ordered.sort()
    misses = torch.from_numpy(ordered)
    # In the sum over pairs, a member is added once for each one below it, and taken away once for each one above.
    signs = torch.arange(1 - count, count, 2, dtype=misses.dtype)
    return misses.abs().mean(-1) - misses @ signs / (count * (count - 1))
