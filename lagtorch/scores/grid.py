"""The grid on which fields are scored."""

from lagtorch.flows.basis import Basis
from lagtorch.flows.waves import GridShape

_SMALLEST_SIDE = 32
_LAYERED_SIDE = 64


def score_grid(*bases: Basis) -> GridShape:
    """The number of points along y and x: 32, or enough to resolve the bases' modes, and 64 for layered flows.

    Where no basis varies with y, one row stands for all, and scores the same.
    """
    if any(basis.layer_count > 1 for basis in bases):
        return _LAYERED_SIDE, _LAYERED_SIDE
    side = max(_SMALLEST_SIDE, *(2 * basis.max_wavenumber + 2 for basis in bases))
    varies_with_y = any(basis.wavenumbers[:, 1].any() for basis in bases)
    return side if varies_with_y else 1, side


def file_grid(basis: Basis) -> GridShape:
    """The square grid on which a truth is exported, and on which estimates are saved and handed in."""
    side = score_grid(basis)[1]
    return side, side
