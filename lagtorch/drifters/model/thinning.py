"""How long a step should be. Where noise hides the motion from one fix to the next, fixes are skipped."""

import math
from collections.abc import Sequence

import numpy as np

from lagtorch.drifters.model.steps import DrifterSteps, Paths, join_fixes
from lagtorch.drifters.model.turning import find_turning
from lagtorch.errors import LagtorchError

_STEADY = 0.5  # the steadiness above which noise does not hide the flow
_FEWEST_TURNS = 100
_LONGEST_PERIOD = 24  # in steps; a slower current hardly turns from one to the next


def make_steps(
    paths: Paths, links: np.ndarray, min_step: float | None = None, expected: Sequence[float] = ()
) -> DrifterSteps:
    """Join fixes into steps.

    Args:
        paths: The N fixes.
        links: Whether `[N - 1]` each fix is joined to the next.
        min_step: Fixes are skipped to make steps about this long. By default the length is doubled until successive
            steps are no longer mostly noise.
        expected: Frequencies at which currents are apt to turn there.

    Returns:
        The steps, in the order of their tracks and times.
    """
    if min_step is not None:
        steps = join_fixes(paths, links, min_step)
        if not len(steps):
            raise LagtorchError("min_step is longer than every unbroken stretch of track. Lower it.")
        return steps
    best = join_fixes(paths, links)
    best_steadiness = _steadiness(best, expected)
    length = best.usual_duration
    while best_steadiness < _STEADY:
        length *= 2
        steps = join_fixes(paths, links, length)
        turns = len(steps.followed())
        if turns < _FEWEST_TURNS:
            break
        steadiness = _steadiness(steps, expected)
        if steadiness > best_steadiness + max(0.03, 1.5 / math.sqrt(turns)):
            best = steps
            best_steadiness = steadiness
    return best


def _steadiness(steps: DrifterSteps, expected: Sequence[float]) -> float:
    """The mean cosine of the turn from one step to the next, plus what currents that turn steadily take from it.

    It is 0 for a random walk, and about 1 for any motion without noise.
    """
    first = steps.followed()
    velocity = steps.velocity @ [1, 1j]
    turns = velocity[first + 1] * velocity[first].conj()
    if not turns.any():
        return 0.0
    cosine = float(np.cos(np.angle(turns[turns != 0])).mean())
    if cosine >= _STEADY:
        return cosine
    peaks = find_turning(steps, expected, _LONGEST_PERIOD)
    return cosine + sum(peak.share * (1 - math.cos(peak.frequency * steps.usual_duration)) for peak in peaks)
