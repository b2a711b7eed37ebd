"""How long a step should be. Where noise hides the motion from one fix to the next, fixes are skipped."""

import math
from collections.abc import Sequence

import numpy as np

from lagtorch.drifters.model.steps import DrifterSteps, Paths, join_fixes
from lagtorch.drifters.model.turning import find_turning
from lagtorch.errors import LagtorchError

_ENOUGH_PERSISTENCE = 0.5  # the persistence above which noise does not hide the flow
_FEWEST_TURNS = 100
_LONGEST_PERIOD = 24  # in steps; a slower current hardly turns from one to the next


def make_steps(
    paths: Paths, links: np.ndarray, min_step: float | None = None, expected: Sequence[float] = ()
) -> DrifterSteps:
    """Join fixes into steps.

    Args:
        paths: The N fixes.
        links: Whether `[N - 1]` each fix is joined to the next.
        min_step: Fixes are skipped to make steps about this long. By default the span is doubled until successive
            steps are no longer mostly noise.
        expected: Frequencies at which currents are apt to turn there, in radians per unit of time.

    Returns:
        The steps, in the order of their tracks and times.
    """
    if min_step is not None:
        steps = join_fixes(paths, links, min_step)
        if not len(steps):
            raise LagtorchError("min_step is longer than every unbroken segment of track. Lower it.")
        return steps
    best = join_fixes(paths, links)
    best_persistence = _persistence(best, expected)
    span = best.median_span
    while best_persistence < _ENOUGH_PERSISTENCE:
        span *= 2
        steps = join_fixes(paths, links, span)
        turns = len(steps.with_successor())
        if turns < _FEWEST_TURNS:
            break
        persistence = _persistence(steps, expected)
        if persistence > best_persistence + max(0.03, 1.5 / math.sqrt(turns)):
            best = steps
            best_persistence = persistence
    return best


def _persistence(steps: DrifterSteps, expected: Sequence[float]) -> float:
    r"""The persistence of direction from one step to the next, not counting currents that turn steadily.

    $$ \langle \cos \theta \rangle + \sum_k p_k (1 - \cos \omega_k \Delta). $$

    Here $\theta$ is the angle between successive steps and $\Delta$ their median span. The peaks of the rotary spectrum
    have the frequencies $\omega_k$ and the shares $p_k$ of the energy. They are looked for only if the first term is
    too small. The sum is 0 for a random walk, and about 1 for any motion without noise.
    """
    first = steps.with_successor()
    velocity = steps.velocity @ [1, 1j]
    turns = velocity[first + 1] * velocity[first].conj()
    if not turns.any():
        return 0.0
    cosine = float(np.cos(np.angle(turns[turns != 0])).mean())
    if cosine >= _ENOUGH_PERSISTENCE:
        return cosine
    peaks = find_turning(steps, expected, _LONGEST_PERIOD)
    return cosine + sum(peak.share * (1 - math.cos(peak.frequency * steps.median_span)) for peak in peaks)
