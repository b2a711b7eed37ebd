r"""Finding currents that turn at a steady rate, such as inertial oscillations and tides.

Write a step's velocity as the complex number $w = u + i v$. A current that turns at the rate $\omega$ makes a narrow
peak in the *rotary spectrum* of $w$, at a positive frequency if it turns anticlockwise and at a negative one if it
turns clockwise (Gonella, 1972). A tidal ellipse makes one peak of each sign. Noise makes none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

from lagtorch.drifters.model.steps import DrifterSteps

RESOLUTION = 0.04  # two frequencies that differ by less than this share look alike
_PERIODS = 16  # in each window of the spectrum
_SPACING = 0.02  # between its frequencies, as a share
_BACKGROUND_WIDTH = 41  # frequencies
_LONGEST_TURN = 1.6 * math.pi  # in one step; a faster current nearly cancels over a step
_LEAST_SHARE = 0.01  # of the steps' energy
_MOST_PEAKS = 4
_MOST_STEPS = 8000


class Turning(NamedTuple):
    """A peak in the rotary spectrum."""

    frequency: float  # radians in unit time, positive if anticlockwise
    share: float  # of the steps' mean square velocity


def find_turning(steps: DrifterSteps, expected: Sequence[float] = (), longest_period: float = 1000) -> list[Turning]:
    r"""Find the frequencies at which the tracers turn steadily, as the peaks of the rotary spectrum (Gonella, 1972).

    The spectrum is an average of periodograms, over windows of about 16 periods of each frequency:

    $$ S(\omega) = \sum_\text{windows} |\sum_j h_j \Delta_j w_j e^{-i \omega t_j}|^2 / (E \sum_j h_j^2 \Delta_j). $$

    Step $j$ has the time $t_j$ and the span $\Delta_j$, $h$ is a Hann taper, and $E$ is the mean of $|w|^2$.

    Args:
        steps: Steps in the order of their tracks and times. A long record is judged by a sample.
        expected: Frequencies that nature favours, in radians per unit of time. Regular fixes cannot tell frequencies
            apart that differ by a whole turn in each step. Of these aliases, an expected one is taken, and otherwise
            the slowest.
        longest_period: The slowest turning that is looked for, in steps.

    Returns:
        The peaks, the strongest first.
    """
    steps = _sample(steps)
    span = steps.median_span
    begins = np.ones(len(steps), bool)
    begins[steps.with_successor() + 1] = False
    segment = np.cumsum(begins) - 1
    elapsed = steps.time - steps.start[begins][segment]
    durations = np.bincount(segment, steps.span)
    slowest = math.tau / min(np.median(durations[segment]) / 2, longest_period * span)
    frequencies = np.exp(np.arange(math.log(slowest), math.log(_LONGEST_TURN / span), _SPACING))
    velocity = steps.velocity @ [1, 1j]
    speed = np.abs(velocity)
    velocity = velocity / np.maximum(speed / (3 * steps.speed or 1.0), 1)  # a few outliers would flood the spectrum
    energy = np.average(np.abs(velocity) ** 2, weights=steps.span)
    if len(frequencies) < _BACKGROUND_WIDTH or energy == 0:
        return []

    spectra = np.empty((2, len(frequencies)))
    windows = np.empty(len(frequencies))
    for index, frequency in enumerate(frequencies):
        # Each segment is cut into windows, and what is left over at its end is not used.
        window_counts = np.maximum(durations * frequency / (_PERIODS * math.tau), 1)
        window_position = elapsed * (window_counts / durations)[segment]
        taper = (
            np.sin(math.pi * window_position) ** 2 * steps.span * (window_position < np.floor(window_counts)[segment])
        )
        starts = np.flatnonzero(begins | (np.diff(window_position.astype(int), prepend=0) != 0))
        wave = taper * np.exp(1j * frequency * elapsed)
        sums = np.add.reduceat(velocity * np.stack([wave.conj(), wave]), starts, axis=1)
        spectra[:, index] = (np.abs(sums) ** 2).sum(axis=1) / (taper**2 / steps.span).sum() / energy
        windows[index] = np.floor(window_counts).sum()

    peaks = [*_peaks(frequencies, spectra[0], windows), *_peaks(-frequencies, spectra[1], windows)]
    return _without_aliases(peaks, expected, span)[:_MOST_PEAKS]


def _sample(steps: DrifterSteps) -> DrifterSteps:
    """Keep evenly spread runs of successive steps."""
    run = np.arange(len(steps)) // (_MOST_STEPS // 4)
    return steps.select(run % math.ceil(len(steps) / _MOST_STEPS) == 0)


def _peaks(frequencies: np.ndarray, spectrum: np.ndarray, windows: np.ndarray) -> list[Turning]:
    """List the peaks that stand further above the running median than chance would put them.

    Args:
        frequencies: The frequencies `[F]` of one sense of rotation, in radians per unit of time.
        spectrum: The spectrum `[F]` there, in units of time.
        windows: The number `[F]` of periodograms in each of its averages.
    """
    background = median_filter(spectrum, _BACKGROUND_WIDTH, mode="nearest")
    excess = (spectrum - background) * np.abs(frequencies) * _SPACING / math.tau
    height = background * (3 + 10 / windows)
    found, shape = find_peaks(spectrum, height=height, distance=2 * RESOLUTION / _SPACING, width=0, rel_height=0.9)
    ranges = zip(found, np.ceil(shape["left_ips"]).astype(int), np.floor(shape["right_ips"]).astype(int), strict=True)
    peaks = [Turning(float(frequencies[top]), float(excess[first : last + 1].sum())) for top, first, last in ranges]
    return [peak for peak in peaks if peak.share > _LEAST_SHARE]


def _without_aliases(peaks: list[Turning], expected: Sequence[float], span: float) -> list[Turning]:
    """Move peaks onto the expected frequencies near them, and keep one of each pair that regular fixes confuse."""
    nearest = {known: [peak for peak in peaks if abs(peak.frequency / known - 1) < RESOLUTION] for known in expected}
    kept = [Turning(known, near[0].share) for known, near in nearest.items() if near]
    for peak in sorted(peaks, key=lambda peak: abs(peak.frequency)):
        turns = np.array([(peak.frequency - other.frequency) * span for other in kept])
        apart = np.abs((turns + math.pi) % math.tau - math.pi)
        sizes = np.maximum(abs(peak.frequency), [abs(other.frequency) for other in kept]) * span
        is_slowest = abs(peak.frequency) * span < math.pi * (1 + RESOLUTION)
        if is_slowest and (apart > 2 * RESOLUTION * sizes).all():
            kept.append(peak)
    # At about half a turn in a step, as the main tide makes in six hours, the two senses share one peak.
    for peak in list(kept):
        is_half_turn = abs(abs(peak.frequency) * span / math.pi - 1) < 2 * RESOLUTION
        if is_half_turn and all(abs(other.frequency / peak.frequency + 1) > RESOLUTION for other in kept):
            kept.append(Turning(-peak.frequency, peak.share / 4))
    return sorted(kept, key=lambda peak: -peak.share)
