"""The terms that the generator and the forcing are made of.

Every real matrix [G | f] is one combination of them, so nothing is ruled out. They are chosen so that a fluid needs
few. In units where |x|^2 is the kinetic energy, the link between two modes splits into a part that only exchanges
energy (skew) and the rest, and each of those into a multiple of z and a multiple of conj(z). A term is one real or one
complex coefficient, so which terms a model needs does not depend on where the origin lies.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from scipy import sparse

from lagtorch.flows.basis import Basis

_TIMES_Z = [np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])]
_TIMES_CONJUGATE = [np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])]
_TIMES_REAL = [block[:, :1] for block in _TIMES_Z]
_ONE = [np.ones((1, 1))]

Pattern = list[tuple[int, int, float]]  # (row, column, weight) for one real coefficient


def _place(block: ndarray, row: int, column: int) -> Pattern:
    return [(row + i, column + j, weight) for (i, j), weight in np.ndenumerate(block) if weight]


def _links(row: int, column: int, components: int) -> Iterator[list[Pattern]]:
    """Yield the terms between the variables that start at `row` and at an earlier `column`."""
    forms = [_ONE] if row < components else [_TIMES_REAL] if column < components else [_TIMES_Z, _TIMES_CONJUGATE]
    for blocks in forms:
        for sign in (-1, 1):
            yield [_place(block, row, column) + _place(sign * block.T, column, row) for block in blocks]


def _own_terms(row: int, components: int, size: int) -> Iterator[tuple[bool, list[Pattern]]]:
    """Yield the terms of one variable alone, each with whether every model has it."""
    if row < components:
        yield True, [[(row, row, 1.0)]]
        yield True, [[(row, size, 1.0)]]
        return
    yield True, [_place(block, row, row) for block in _TIMES_Z]
    yield False, [_place(block, row, row) for block in _TIMES_CONJUGATE]
    yield False, [_place(block, row, size) for block in _TIMES_REAL]


class Terms:
    """Turns a vector of parameters into a model on this basis.

    The parameters are the terms' coefficients, and then the log noise of each mean component and of each mode.
    """

    def __init__(self, basis: Basis) -> None:
        n = basis.size
        components = len(basis.mean_axes)
        self.size = n
        self.scales = np.sqrt(basis.energy_weights)
        starts = [*range(components), *range(components, n, 2)]
        terms = [term for row in starts for term in _own_terms(row, components, n)]
        for index, row in enumerate(starts):
            terms += [(False, link) for column in starts[:index] for link in _links(row, column, components)]
        patterns = [pattern for _, term in terms for pattern in term]
        self.coefficients = len(patterns)
        self.count = self.coefficients + len(starts)
        self.noise_parameter = self.coefficients + np.searchsorted(starts, np.arange(n), side="right") - 1  # [n]
        sizes = [len(term) for _, term in terms] + [1] * len(starts)
        self.term = np.repeat(np.arange(len(sizes)), sizes)  # [count]: the term that a parameter belongs to
        self.required = np.array([required for required, _ in terms] + [True] * len(starts))
        # Each mode's own term is its damping and then its frequency.
        frequencies = np.cumsum(sizes)[self.required & (np.array(sizes) == 2)] - 1
        self.of_mode = np.column_stack([frequencies - 1, frequencies, self.noise_parameter[components::2]])

        entries = np.array([(p, *entry) for p, pattern in enumerate(patterns) for entry in pattern])
        parameters, rows, columns = entries[:, :3].T.astype(int)
        weights = entries[:, 3] * np.append(self.scales, 1.0)[columns] / self.scales[rows]
        # [n (n + 1), count]: from parameters to the flattened [G | f] in the basis's own units.
        self.expansion = sparse.csc_array((weights, (rows * (n + 1) + columns, parameters)), (n * (n + 1), self.count))

    def assemble(self, parameters: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Build the generator `[n, n]`, the forcing `[n]` and the diffusion `[n]`."""
        drift = (self.expansion @ parameters).reshape(self.size, -1)
        return drift[:, :-1].copy(), drift[:, -1].copy(), np.exp(parameters[self.noise_parameter]) / self.scales**2

    def adjoint_of_assemble(
        self, grad_generator: ndarray, grad_forcing: ndarray, grad_log_diffusion: ndarray
    ) -> ndarray:
        """Turn the gradients with respect to those three into that with respect to the parameters."""
        grad_drift = self.expansion.T @ np.column_stack([grad_generator, grad_forcing]).ravel()
        return grad_drift + np.bincount(self.noise_parameter, grad_log_diffusion, self.count)

    def mirrored(self, parameters: ndarray, first: int, second: int) -> ndarray:
        """Give two modes each other's damping, noise and frequency, the last with its sign changed."""
        changed = parameters.copy()
        changed[self.of_mode[[first, second]]] = parameters[self.of_mode[[second, first]]] * [1, -1, 1]
        return changed

    def relaxing(self, damping: float, mean: ndarray, energy: float) -> ndarray:
        """Give the parameters of independent variables that relax to `mean`, each with the variance `energy`."""
        drift = damping * np.column_stack([-np.eye(self.size), mean])
        # Both the diagonal and the forcing are spanned by terms that overlap no other there.
        norms = self.expansion.power(2).sum(0)
        parameters = self.expansion.T @ drift.ravel() / np.where(norms > 0, norms, 1.0)
        parameters[self.coefficients :] = np.log(2 * damping * energy)
        return parameters
