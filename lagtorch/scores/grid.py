"""The grid on which fields are scored."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lagtorch.flows.basis import Basis

_SIDE = 32
_BLOCK = 128


def score_grid(*bases: Basis) -> Tensor:
    """32 x 32 uniform points, or enough to resolve the bases' modes: [P, 2].

    Where no basis varies with y, one row stands for all, and scores the same.
    """
    largest = np.max([np.abs(basis.wavenumbers).max(0, initial=0) for basis in bases], 0)
    side = max(_SIDE, 2 * int(largest.max()) + 2)
    line = torch.arange(side, dtype=torch.float64) * (math.tau / side)
    return torch.cartesian_prod(line, line if largest[1] else line[:1])


def blocks(grid: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """A few points at a time, to bound the memory: their rows among the velocity components, and the points."""
    for first in range(0, len(grid), _BLOCK):
        yield slice(2 * first, 2 * (first + _BLOCK)), grid[first : first + _BLOCK]
