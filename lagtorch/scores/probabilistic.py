"""Scores of a Gaussian forecast of each velocity component. Fields are [times, components]."""

import math

import torch
from torch import Tensor

PIT_BINS = 20


def gaussian_crps(error: Tensor, spread: Tensor) -> Tensor:
    """The continuous ranked probability score of N(0, spread^2) for the outcome `error`."""
    z = error / spread.clamp(min=1e-300)
    density = torch.exp(-z.square() / 2) / math.sqrt(math.tau)
    return error * torch.erf(z / math.sqrt(2)) + spread * (2 * density - 1 / math.sqrt(math.pi))


def pit_counts(error: Tensor, spread: Tensor) -> Tensor:
    """How often the truth falls in each of the forecast's equally likely bins; `error` is truth minus mean."""
    return torch.histc(torch.special.ndtr(error / spread.clamp(min=1e-300)), PIT_BINS, 0, 1)
