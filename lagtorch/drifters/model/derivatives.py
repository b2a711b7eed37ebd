r"""Vorticity and divergence, as cases of one thing: a weighted sum of the velocity and its slopes at a place.

A *readout* `[3, 2]` holds the weights of $(u, v)$, of their slopes along x, and of their slopes along y. The sum is
linear in the flow, so its mean and its error bar follow from the flow's.
"""

from collections.abc import Callable

import numpy as np

from lagtorch.drifters.model.plane import Plane

_SCALE_STEP = 1000.0  # the scale factor is quadratic, so its central differences are exact for any step


def vorticity_and_divergence(plane: Plane, places: np.ndarray) -> np.ndarray:
    r"""Return the readouts `[P, 2, 3, 2]` of these two on the ground, at places `[P, 2]` of a map.

    The map keeps angles, and has the scale factor $m$. For velocities on the ground along the map's axes,

    $$ \zeta = m (v_x - u_y) - v m_x + u m_y, \qquad \delta = m (u_x + v_y) - u m_x - v m_y. $$
    """
    scale, along_x, along_y = with_slopes(plane.scale_factor, places, _SCALE_STEP).T
    zero = np.zeros_like(scale)
    vorticity = [[along_y, -along_x], [zero, scale], [-scale, zero]]
    divergence = [[-along_x, -along_y], [scale, zero], [zero, scale]]
    return np.moveaxis(np.array([vorticity, divergence]), -1, 0)


def with_slopes(function: Callable[[np.ndarray], np.ndarray], places: np.ndarray, step: float) -> np.ndarray:
    """Stack `[P, 3, ...]` a function's values at places `[P, 2]` and its central differences along x and y."""
    slopes = [(function(places + shift) - function(places - shift)) / (2 * step) for shift in step * np.eye(2)]
    return np.stack([function(places), *slopes], axis=1)


def read_off(
    velocity: Callable[[np.ndarray], np.ndarray], places: np.ndarray, readouts: np.ndarray, step: float
) -> np.ndarray:
    """Apply readouts to any velocity field, by central differences.

    Args:
        velocity: It gives the velocities `[P, 2, ...]` at places `[P, 2]`.
        places: The P places.
        readouts: Their readouts `[P, F, 3, 2]`.
        step: The differences reach this far to either side.

    Returns:
        The values `[P, F, ...]`.
    """
    return np.einsum("pfdi,pdi...->pf...", readouts, with_slopes(velocity, places, step))
