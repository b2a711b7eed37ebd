"""Which terms to keep: stepwise selection on a quadratic model of the log-likelihood."""

import numpy as np
from numpy import ndarray

# A term waits for a later round while its gain is under this share of what the round gains anyway: far from the
# optimum almost any term seems to help.
_PATIENCE = 0.1


def _term_gains(pull: ndarray, curvature: ndarray, term: ndarray) -> tuple[ndarray, ndarray]:
    """Each term's pull' curvature^-1 pull / 2, over its own one or two adjacent parameters."""
    names, first, sizes = np.unique(term, return_index=True, return_counts=True)
    second, paired = first + sizes - 1, sizes == 2
    slope = paired * curvature[first, second] / curvature[first, first]
    rest = paired * (pull[second] - slope * pull[first]) ** 2
    remaining = curvature[second, second] - slope * curvature[first, second]
    return names, (pull[first] ** 2 / curvature[first, first] + rest / remaining) / 2


def select(
    start: ndarray, gradient: ndarray, curvature: ndarray, term: ndarray, kept: ndarray, costs: ndarray
) -> tuple[ndarray, ndarray]:
    """Raise gradient' d - d' curvature d / 2, where d = parameters - start, less the costs of the terms kept.

    `term` names each parameter's term; `kept` and `costs` are indexed by those names, and a term of no cost stays.
    Returns the parameters, zero where a term is left out, and the new `kept`.
    """
    kept, pull = kept.copy(), gradient + curvature @ start
    for _ in range(2 * len(term)):
        inside, outside = np.flatnonzero(kept[term]), np.flatnonzero(~kept[term])
        inverse = np.linalg.inv(curvature[np.ix_(inside, inside)])
        parameters = np.zeros_like(start)
        parameters[inside] = inverse @ pull[inside]

        names, losses = _term_gains(parameters[inside], inverse, term[inside])
        savings = np.where(costs[names] > 0, costs[names] - losses, 0.0)
        if savings.max() > 0:
            kept[names[savings.argmax()]] = False
            continue
        if not len(outside):
            break
        link = curvature[np.ix_(outside, inside)]
        unexplained = curvature[np.ix_(outside, outside)] - link @ inverse @ link.T
        names, gains = _term_gains(pull[outside] - link @ parameters[inside], unexplained, term[outside])
        change, best = parameters - start, np.argmax(gains - costs[names])
        if not gains[best] > max(costs[names[best]], _PATIENCE * change @ (gradient - curvature @ change / 2)):
            break
        kept[names[best]] = True
    return parameters, kept
