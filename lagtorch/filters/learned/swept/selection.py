"""Which terms to keep: stepwise selection on a quadratic model of the log-likelihood."""

import numpy as np
from numpy import ndarray

# A term waits for a later round while its gain is under this share of what the round gains anyway: far from the
# optimum almost any term seems to help.
_PATIENCE = 0.1


def _term_gains(gradient: ndarray, curvature: ndarray, term: ndarray) -> tuple[ndarray, ndarray]:
    """Return the terms, and for each `g' curvature^-1 g / 2`, with g the gradient in its one or two parameters."""
    names, first, sizes = np.unique(term, return_index=True, return_counts=True)
    second = first + sizes - 1
    paired = sizes == 2
    slope = paired * curvature[first, second] / curvature[first, first]
    rest = paired * (gradient[second] - slope * gradient[first]) ** 2
    remaining = curvature[second, second] - slope * curvature[first, second]
    return names, (gradient[first] ** 2 / curvature[first, first] + rest / remaining) / 2


def select(
    start: ndarray, gradient: ndarray, curvature: ndarray, term: ndarray, kept: ndarray, costs: ndarray
) -> tuple[ndarray, ndarray]:
    """Add and drop terms, one at a time, to raise `gradient' d - d' curvature d / 2` less the kept terms' costs.

    Args:
        start: The P parameters from which the change d is counted.
        gradient: `[P]`.
        curvature: `[P, P]`.
        term: The number of each parameter's term, `[P]`.
        kept: Which terms are in the model now.
        costs: Each term's cost. One of no cost always stays.

    Returns:
        The new parameters, which are zero where a term is left out, and the new `kept`.
    """
    kept = kept.copy()
    gradient_at_zero = gradient + curvature @ start
    for _ in range(2 * len(term)):
        inside = np.flatnonzero(kept[term])
        outside = np.flatnonzero(~kept[term])
        inverse = np.linalg.inv(curvature[np.ix_(inside, inside)])
        parameters = np.zeros_like(start)
        parameters[inside] = inverse @ gradient_at_zero[inside]

        names, losses = _term_gains(parameters[inside], inverse, term[inside])
        savings = np.where(costs[names] > 0, costs[names] - losses, 0.0)
        if savings.max() > 0:
            kept[names[savings.argmax()]] = False
            continue
        if not len(outside):
            break
        link = curvature[np.ix_(outside, inside)]
        unexplained = curvature[np.ix_(outside, outside)] - link @ inverse @ link.T
        names, gains = _term_gains(gradient_at_zero[outside] - link @ parameters[inside], unexplained, term[outside])
        change = parameters - start
        best = np.argmax(gains - costs[names])
        if not gains[best] > max(costs[names[best]], _PATIENCE * change @ (gradient - curvature @ change / 2)):
            break
        kept[names[best]] = True
    return parameters, kept
