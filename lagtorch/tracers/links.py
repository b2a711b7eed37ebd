"""Which earlier fix each fix is joined to, so that the two make a displacement."""

import numpy as np

# A gap of more than this many of a tracer's usual intervals says little about the velocity at any one place.
LONGEST_GAP = 8
# What stands in the place of a time's index, where a fix is not joined to any.
NO_FIX = -1
TOO_FAR = -2


def link_fixes(
    times: np.ndarray, present: np.ndarray, identities: np.ndarray | None, max_gap: float | None
) -> np.ndarray:
    """Join each fix to the same tracer's previous one, unless that is too long ago.

    Args:
        times: The record's times, `[T]`.
        present: Whether there is a fix, `[B, T, L]`.
        identities: Numbers that change where a new tracer takes over a column, `[B, T, L]`, or None.
        max_gap: The longest time that is bridged. None stands for `LONGEST_GAP` of the tracer's usual intervals.

    Returns:
        The index in `times` of the earlier fix, or `NO_FIX` or `TOO_FAR`: `[B, T, L]`.
    """
    links = np.full(present.shape, NO_FIX, np.int32)
    for run, tracer in np.ndindex(present.shape[::2]):
        indices = np.flatnonzero(present[run, :, tracer])
        if len(indices) < 2:
            continue
        spans = np.diff(times[indices])
        if max_gap is None:
            near = (np.diff(indices) == 1) | (spans <= LONGEST_GAP * np.median(spans) * (1 + 1e-9))
        else:
            near = spans <= max_gap * (1 + 1e-9)
        previous = np.where(near, indices[:-1], TOO_FAR)
        if identities is not None:
            previous[np.diff(identities[run, indices, tracer]) != 0] = NO_FIX
        links[run, indices[1:], tracer] = previous
    return links
