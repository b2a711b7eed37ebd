"""The taper, a weight that falls from one to zero with distance."""

import itertools
import math

import torch
from torch import Tensor

from lagtorch.flows.options import plain_number
from lagtorch.tracers.tracks import nearest_image

Length = float | Tensor  # a tensor is a single number on the CPU, which gradients may reach

# From this radius on, the taper on the square is within a percent of 1 everywhere, and is taken as 1.
_ENDLESS_RADIUS = 2 * math.tau


def root_or_zero(values: Tensor) -> Tensor:
    """Take square roots whose gradient at zero is zero. That of `sqrt` is infinite, and would turn others to NaN."""
    return values.clamp(min=torch.finfo(values.dtype).tiny).sqrt()


def gaspari_cohn(distance: Tensor, radius: Length) -> Tensor:
    """Compute the fifth-order taper of Gaspari and Cohn (1999, equation 4.10).

    Args:
        distance: Distances, of any shape.
        radius: The distance at which the taper reaches zero, which is twice their half-width.

    Returns:
        Weights between 0 and 1, shaped like `distance`.
    """
    r = distance * (2 / radius)
    near = 1 + r.square() * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    r_far = r.clamp(1, 2)
    # Their outer polynomial is written in factors, so that rounding cannot make it negative.
    far = (2 - r_far).square().square() * (r_far / 12 + 1 / 6 - 1 / (24 * r_far))
    return torch.where(r < 1, near, far)


def periodic_taper(along_x: Tensor, along_y: Tensor, radius: Length) -> Tensor:
    """Compute the taper on the periodic square.

    A taper must be a correlation, or a tapered covariance may have negative variances. That of the shortest distance
    is one only while the radius is at most pi. The sum over all the ways round the square always is.

    Args:
        along_x: Offsets in x, of any shape.
        along_y: Offsets in y, of a shape that broadcasts with that.
        radius: The distance at which `gaspari_cohn` reaches zero.

    Returns:
        Weights between 0 and 1, which are 1 at no offset.
    """
    reach = plain_number(radius)

    def summed(x: Tensor, y: Tensor) -> Tensor:
        images = itertools.product(_squared_images(x, reach), _squared_images(y, reach))
        first, *others = (gaspari_cohn(root_or_zero(xx + yy), radius) for xx, yy in images)
        return sum(others, first)

    if reach >= _ENDLESS_RADIUS:
        return torch.ones_like(along_x + along_y)
    if reach <= math.tau:
        return summed(along_x, along_y)
    zero = along_x.new_zeros(())
    return summed(along_x, along_y) / summed(zero, zero)


def _squared_images(offsets: Tensor, radius: float) -> list[Tensor]:
    """Square the offsets to each periodic image that can lie within the radius. Image j is at least j pi away."""
    nearest = nearest_image(offsets).abs()
    turns = [(j + 1) // 2 * (-1) ** j for j in range(math.ceil(radius / math.pi))]  # 0, -1, 1, -2
    return [(nearest + turn * math.tau).square() for turn in turns]
