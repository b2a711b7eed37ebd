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
    """Find the rates at which the tracers turn steadily.

    Args:
        steps: Steps in the order of their tracks and times. A long record is judged by a sample.
        expected: Frequencies that nature favours. Regular fixes cannot tell frequencies apart that differ by a whole
            turn in each step. Of these, an expected one is taken, and otherwise the slowest.
        longest_period: The slowest turning that is looked for, in steps.

    Returns:
        The peaks, the strongest first.
    """
    steps = _sample(steps)
    duration = steps.usual_duration
    begins = np.ones(len(steps), bool)
    begins[steps.followed() + 1] = False
    stretch = np.cumsum(begins) - 1
    elapsed = steps.time - steps.start[begins][stretch]
    lengths = np.bincount(stretch, steps.duration)
    slowest = math.tau / min(np.median(lengths[stretch]) / 2, longest_period * duration)
    rates = np.exp(np.arange(math.log(slowest), math.log(_LONGEST_TURN / duration), _SPACING))
    velocity = steps.velocity @ [1, 1j]
    speed = np.abs(velocity)
    velocity = velocity / np.maximum(speed / (3 * steps.speed or 1.0), 1)  # a few wild steps would flood the spectrum
    energy = np.average(np.abs(velocity) ** 2, weights=steps.duration)
    if len(rates) < _BACKGROUND_WIDTH or energy == 0:
        return []

    spectra = np.empty((2, len(rates)))
    windows = np.empty(len(rates))
    for index, rate in enumerate(rates):
        # Each stretch of track is cut into windows, and what is left over at its end is not used.
        counts = np.maximum(lengths * rate / (_PERIODS * math.tau), 1)
        place = elapsed * (counts / lengths)[stretch]
        taper = np.sin(math.pi * place) ** 2 * steps.duration * (place < np.floor(counts)[stretch])
        starts = np.flatnonzero(begins | (np.diff(place.astype(int), prepend=0) != 0))
        wave = taper * np.exp(1j * rate * elapsed)
        sums = np.add.reduceat(velocity * np.stack([wave.conj(), wave]), starts, axis=1)
        spectra[:, index] = (np.abs(sums) ** 2).sum(axis=1) / (taper**2 / steps.duration).sum() / energy
        windows[index] = np.floor(counts).sum()

    peaks = [*_peaks(rates, spectra[0], windows), *_peaks(-rates, spectra[1], windows)]
    return _without_aliases(peaks, expected, duration)[:_MOST_PEAKS]


def _sample(steps: DrifterSteps) -> DrifterSteps:
    """Keep evenly spread runs of successive steps."""
    run = np.arange(len(steps)) // (_MOST_STEPS // 4)
    return steps.select(run % math.ceil(len(steps) / _MOST_STEPS) == 0)


def _peaks(frequencies: np.ndarray, spectrum: np.ndarray, windows: np.ndarray) -> list[Turning]:
    """List the peaks that stand further above the running median than chance would put them."""
    background = median_filter(spectrum, _BACKGROUND_WIDTH, mode="nearest")
    excess = (spectrum - background) * np.abs(frequencies) * _SPACING / math.tau
    height = background * (3 + 10 / windows)
    found, shape = find_peaks(spectrum, height=height, distance=2 * RESOLUTION / _SPACING, width=0, rel_height=0.9)
    ranges = zip(found, np.ceil(shape["left_ips"]).astype(int), np.floor(shape["right_ips"]).astype(int), strict=True)
    peaks = [Turning(float(frequencies[top]), float(excess[first : last + 1].sum())) for top, first, last in ranges]
    return [peak for peak in peaks if peak.share > _LEAST_SHARE]


def _without_aliases(peaks: list[Turning], expected: Sequence[float], duration: float) -> list[Turning]:
    """Move peaks onto the expected frequencies near them, and keep one of each pair that regular fixes confuse."""
    nearest = {known: [peak for peak in peaks if abs(peak.frequency / known - 1) < RESOLUTION] for known in expected}
    kept = [Turning(known, near[0].share) for known, near in nearest.items() if near]
    for peak in sorted(peaks, key=lambda peak: abs(peak.frequency)):
        turns = np.array([(peak.frequency - other.frequency) * duration for other in kept])
        apart = np.abs((turns + math.pi) % math.tau - math.pi)
        sizes = np.maximum(abs(peak.frequency), [abs(other.frequency) for other in kept]) * duration
        is_slowest = abs(peak.frequency) * duration < math.pi * (1 + RESOLUTION)
        if is_slowest and (apart > 2 * RESOLUTION * sizes).all():
            kept.append(peak)
    # At about half a turn in a step, as the main tide makes in six hours, the two senses share one peak.
    for peak in list(kept):
        is_half_turn = abs(abs(peak.frequency) * duration / math.pi - 1) < 2 * RESOLUTION
        if is_half_turn and all(abs(other.frequency / peak.frequency + 1) > RESOLUTION for other in kept):
            kept.append(Turning(-peak.frequency, peak.share / 4))
    return sorted(kept, key=lambda peak: -peak.share)
