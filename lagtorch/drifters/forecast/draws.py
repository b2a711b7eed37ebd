r"""Joint draws of a learned flow, given its tracks.

A draw $g$ of the prior is a sum of random waves. With a draw $e$ of the steps' noise, $g - E[f \mid g + e]$ is a draw
of the posterior's error, and it can be evaluated anywhere (Wilson and others, 2020). Velocities are complex numbers,
$u + i v$ along the plane's axes.
"""

import math

import numpy as np
import torch

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.covariances import block_slices
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.sites import Sites

MOST_MEMBERS = 2000

_WAVES = 256  # in each band
_WIDENING = 1.5  # of the spectrum from which the waves are drawn
_SITES_AT_ONCE = 2048


def complex_normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    """Draw complex numbers whose two parts are independent standard normals."""
    return random.standard_normal((*shape, 2)) @ [1, 1j]


class PriorDraws:
    """M draws of a model's bands, before any step is seen. They share their waves, and differ in the amplitudes."""

    def __init__(self, model: BandModel, count: int, random: np.random.Generator) -> None:
        self._count = count
        self._frequencies = [0.0] * (len(model.length) - len(model.frequency)) + model.frequency.tolist()
        self._waves = []
        self._amplitudes = []
        columns = (model.variance, model.length, model.time_scale, model.divergent_share)
        for variance, length, time_scale, share in zip(*(column.tolist() for column in columns), strict=True):
            direction = np.exp(1j * random.uniform(0, math.tau, _WAVES))
            normals, weights = _far_normals(random)
            wavevector = direction * np.linalg.norm(normals[:4], axis=0) / length
            rates = _rate_scales(model, time_scale, random) * normals[4]
            self._waves.append(np.stack([wavevector.real, wavevector.imag, rates]))
            # The divergent part moves along the wavevector, and the rotational part across it.
            parts = random.standard_normal((2, _WAVES, count, 2)) @ [share**0.5, 1j * (1 - share) ** 0.5]
            amplitudes = (np.sqrt(2 * variance * weights) * direction)[:, None] * parts
            self._amplitudes.append(torch.from_numpy(amplitudes.astype(np.complex64).view(np.float32)))

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """Return the velocities `[N, M]` at sites `[N, 4]`."""
        total = np.zeros((len(sites), self._count), complex)
        for block in block_slices(len(sites), _SITES_AT_ONCE):
            time, span = sites[block, 2:].T
            for waves, amplitudes, frequency in zip(self._waves, self._amplitudes, self._frequencies, strict=True):
                phase = torch.from_numpy(sites[block, :3] @ waves)
                band = phase.cos().float() @ amplitudes[0] + phase.sin().float() @ amplitudes[1]
                turn = np.exp(1j * frequency * time) * np.sinc(frequency * span / math.tau)
                total[block] += turn[:, None] * band.numpy().view(np.complex64)
        return total


class Draws:
    """M draws of a field's bands, given its steps. Their spread is calibrated as the field's error bars are.

    The error bars narrow where the nearest residuals are small. Draws `for_paths` do not count on such a calm.
    """

    def __init__(self, field: LearnedField, count: int, random: np.random.Generator, for_paths: bool = False) -> None:
        self.field = field
        self._is_for_paths = for_paths
        self.count = count
        self._prior = PriorDraws(field.model, count, random)
        steps = field.steps
        made_up = steer(field, steps.position, self._prior(steps.sites)) + _draw_noise(field, count, random)
        data = np.column_stack([steps.velocity @ [1, 1j], made_up])
        self._mean_given = field.mean_given(np.stack([data.real, data.imag], axis=1))

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """Return the velocities `[N, M]` at sites `[N, 4]`, before the coast acts on them."""
        parts = self._mean_given(Sites(sites))
        means = parts[:, 0] + 1j * parts[:, 1]
        factor = self.factors(sites, parts[..., 0])[0]
        return means[:, :1] + factor[:, None] * (self._prior(sites) - means[:, 1:])

    def factors(self, sites: np.ndarray, mean: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors `[N]` on the flow's errors and on a drifter's noise, as `std_factors` does."""
        of_flow, of_noise, unexplained = self.field.std_factors(Sites(sites), mean)
        if self._is_for_paths:
            # On a track, the local scale rests on that track's last few residuals, which may be small by chance.
            widening = np.maximum(self.field.calibration.factor(unexplained) / of_noise, 1)
            return widening * of_flow, widening * of_noise
        return of_flow, of_noise

    def flow(self, sites: np.ndarray) -> np.ndarray:
        """Return the flow's velocities `[N, M]` at sites `[N, 4]`."""
        return steer(self.field, sites[:, :2], self(sites))


def steer(field: LearnedField, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Let the coast act on the bands' velocities `[N, K]` at places `[N, 2]`."""
    matrices = field.steering(positions)
    columns = matrices[:, 0] + 1j * matrices[:, 1]
    return columns[:, :1] * velocities.real + columns[:, 1:] * velocities.imag


def _far_normals(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw five normals for each wave, `[5, W]`, with the weights `[W]` that make them standard.

    The steps explain nearly all but the shortest and the fastest waves. A plain sample would have too few of those.
    """
    normals = _WIDENING * random.standard_normal((5, _WAVES))
    weights = np.exp((_WIDENING**-2 - 1) / 2 * (normals**2).sum(axis=0))
    return normals, weights / weights.sum()


def _rate_scales(model: BandModel, time_scale: float, random: np.random.Generator) -> np.ndarray:
    """Draw the factors `[W]` that turn standard normals into the frequencies of the correlation exp(-a(t) / a(T)).

    That correlation is the characteristic function of a normal whose variance has an inverse Gaussian distribution.
    """
    rate = 1 / float(model.smoothed_lag(torch.tensor(time_scale, dtype=torch.float64)))
    return np.sqrt(random.wald(rate / float(model.smoothing), rate**2, _WAVES))


def _draw_noise(field: LearnedField, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw the departures `[S, M]` of a field's steps from the flow: random walk, errors of the fixes, and slip."""
    model, steps = field.model, field.steps
    white = float(model.tracer_noise) ** 2 / steps.span + field.extra_noise
    noise = np.sqrt(white)[:, None] * complex_normal(random, len(steps), count)

    ends = np.column_stack([np.tile(steps.track, 2), np.append(steps.start, steps.end)])
    fixes, numbers = np.unique(ends, axis=0, return_inverse=True)
    first, last = float(model.position_error) * complex_normal(random, len(fixes), count)[numbers.reshape(2, -1)]
    noise += (last - first) / steps.span[:, None]

    rates = _rate_scales(model, float(model.slip_time), random) * random.standard_normal(_WAVES)
    for track in np.unique(steps.track):
        own = np.flatnonzero(steps.track == track)
        waves = np.exp(1j * np.outer(steps.time[own], rates))
        noise[own] += float(model.slip) / math.sqrt(_WAVES) * waves @ complex_normal(random, _WAVES, count)
    return noise
