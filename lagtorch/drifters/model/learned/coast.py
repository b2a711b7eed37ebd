r"""How a coast steers the flow: the velocity is $A(x) g$, where $g$ is the sum of the bands.

The matrix $A$ turns a current $g$ that is the same all around into one that does not cross the shore. It adds a flow
with no vorticity, $A g = g + \nabla \phi$, whose potential solves

$$ \nabla^2 \phi = \phi / L^2 \text{ in the water}, \qquad
\partial \phi / \partial n = -g \cdot n \text{ at the shore}. $$

Around an island that is smaller than the *reach* $L$, this is the classical potential flow. At the distance $d$ from a
long straight shore, it keeps the share $1 - e^{-d / L}$ of the flow towards the shore, and all of the flow along it.

Observations of no flow across the shore would have to be repeated in time, and would outnumber the steps. The matrix
holds at all times and adds no observation. The flow stays a Gaussian field, with the covariance $A(x) C A(x')^T$.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from lagtorch.drifters.model.derivatives import with_slopes

IsLand = Callable[[np.ndarray], np.ndarray]  # tells [P] which places [P, 2] of the plane are on land

_CELLS = 80_000
_SAMPLES = 3  # of the land, along each side of a cell
_PADDING = 0.25  # the raster reaches this share of the tracks' extent beyond them,
_FADE = 12  # and at least twice this many cells. Over the outermost of them, the coast loses its effect.


@dataclass(frozen=True)
class Coast:
    """The matrices A on a raster of square cells. Beyond it, the flow is not steered."""

    corner: np.ndarray  # [2] the centre of the first cell
    cell: float  # the side of a cell
    reach: float  # L
    change: np.ndarray  # [X, Y, 2, 2] A less the identity

    def steering(self, places: np.ndarray) -> np.ndarray:
        """Return the matrices A `[P, 2, 2]` at places `[P, 2]`."""
        indices = ((places - self.corner) / self.cell).T
        entries = [ndimage.map_coordinates(self.change[..., i, j], indices, order=1) for i, j in np.ndindex(2, 2)]
        return np.eye(2) + np.stack(entries, axis=-1).reshape(-1, 2, 2)

    def of_the_bands(self, readouts: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Turn readouts `[P, F, 3, 2]` of the flow at places `[P, 2]` into those of the bands, by the product rule."""
        matrices = with_slopes(self.steering, places, self.cell)
        turned = readouts @ matrices[:, :1]
        turned[:, :, 0] = np.einsum("pfdi,pdij->pfj", readouts, matrices)
        return turned


class Waters:
    """The water around some tracks, as a raster of cells that the shore may cut.

    Args:
        is_land: Where the land is.
        visited: The places `[S, 2]` of the steps. Their cells count as water, whatever `is_land` says.
        resolution: The length to which the shore is known. No cell is smaller.
    """

    def __init__(self, is_land: IsLand, visited: np.ndarray, resolution: float) -> None:
        extent = np.ptp(visited, axis=0)
        padding = max(_PADDING * extent.max(), 2 * _FADE * resolution)
        self.cell = max(float(np.sqrt(np.prod(extent + 2 * padding) / _CELLS)), resolution)
        self._corner = visited.min(axis=0) - padding
        columns, rows = np.ceil((extent + 2 * padding) / self.cell).astype(int) + 1
        samples = (np.indices((columns * _SAMPLES, rows * _SAMPLES)).reshape(2, -1).T + 0.5) / _SAMPLES - 0.5
        is_water = ~is_land(self._corner + self.cell * samples).reshape(columns, _SAMPLES, rows, _SAMPLES)
        column, row = np.rint((visited - self._corner) / self.cell).astype(int).T
        is_water[column, :, row] = True
        self._share = is_water.mean(axis=(1, 3))
        # The open share of each face between two cells, along x and along y.
        self._openings = (
            (is_water[:-1, -1] & is_water[1:, 0]).mean(axis=2),
            (is_water[:, :, :-1, -1] & is_water[:, :, 1:, 0]).mean(axis=1),
        )

    @property
    def has_land(self) -> bool:
        """Whether any cell is mostly land."""
        return bool((self._share < 0.5).any())

    def coast(self, reach: float) -> Coast:
        """Solve for the potential by finite volumes, for a current along x and for one along y."""
        shape = self._share.shape
        differences = (
            sparse.kron(_differences(shape[0]), sparse.identity(shape[1])),
            sparse.kron(sparse.identity(shape[0]), _differences(shape[1])),
        )
        inflows = [
            each.T @ sparse.diags(faces.ravel()) for each, faces in zip(differences, self._openings, strict=True)
        ]
        # Dry cells have no open face. Any positive volume leaves their potential at zero.
        volumes = sparse.diags(np.where(self._share > 0, self._share, 1).ravel() * (self.cell / reach) ** 2)
        system = volumes + inflows[0] @ differences[0] + inflows[1] @ differences[1]
        # The current enters and leaves freely at the raster's edge.
        sources = [-np.diff(_extend(faces, axis), axis=axis).ravel() for axis, faces in enumerate(self._openings)]
        potentials = -splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(np.column_stack(sources))

        matrices = np.empty((*shape, 2, 2))
        for axis, faces in enumerate(self._openings):
            slopes = (differences[axis] @ potentials).reshape(*faces.shape, 2)
            flux, opening = (_both_faces(values, axis) for values in (faces[..., None] * slopes, faces[..., None]))
            matrices[..., axis, :] = (flux + opening * np.eye(2)[axis]) / np.maximum(opening, 1e-9)
        change = self._continue_on_land(matrices) - np.eye(2)
        fade = np.outer(*(np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / _FADE, 1) for n in shape))
        return Coast(self._corner, self.cell, reach, (change * fade[..., None, None]).astype(np.float32))

    def _continue_on_land(self, matrices: np.ndarray) -> np.ndarray:
        """Give land the flow along the shore of the nearest water, so that interpolation up to the shore is sound."""
        is_dry = self._share < 0.5
        _, nearest = ndimage.distance_transform_edt(is_dry, return_indices=True)
        # The mean of n n^T over the shore nearby. Unlike that of n, it does not cancel in a channel.
        slopes = np.stack(np.gradient(ndimage.gaussian_filter(self._share, 1.0)), axis=-1)
        across = ndimage.gaussian_filter(slopes[..., None] * slopes[..., None, :], (1, 1, 0, 0))
        across /= np.maximum(np.trace(across, axis1=2, axis2=3), 1e-9)[..., None, None]
        return np.where(is_dry[..., None, None], (matrices - across @ matrices)[*nearest], matrices)


def _differences(count: int) -> sparse.spmatrix:
    """The matrix `[count - 1, count]` that takes each value from the next."""
    return sparse.eye(count - 1, count, k=1) - sparse.eye(count - 1, count)


def _extend(faces: np.ndarray, axis: int) -> np.ndarray:
    """Add the faces at the raster's two edges along an axis, with the values of their neighbours."""
    return np.concatenate([faces.take([0], axis), faces, faces.take([-1], axis)], axis)


def _both_faces(faces: np.ndarray, axis: int) -> np.ndarray:
    """Add up the values at the two faces that each cell has along an axis."""
    extended = _extend(faces, axis)
    return np.delete(extended, 0, axis) + np.delete(extended, -1, axis)
