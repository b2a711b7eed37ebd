r"""Learning a BandModel from steps, by a composite likelihood over small blocks of them.

The composite likelihood is the product of the blocks' likelihoods, as if the blocks were independent (Varin, Reid and
Firth, 2011). Each block has an energy level of its own, which is integrated out. Its $n$ velocity components $y$, with
the covariance $K$, then have a Student t law with $\nu$ degrees of freedom:

$$ -\log p(y) = \tfrac12 \log \det K + \tfrac12 (\nu + n) \log(1 + y^T K^{-1} y / \nu) + \text{constant}. $$

So a storm or a few bad fixes do not decide the model. The blocks are capped in number, and so is the cost.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, StepPairs
from lagtorch.drifters.model.learned.blocks import draw_blocks
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.drifters.model.turning import RESOLUTION, find_turning
from lagtorch.errors import LagtorchError
from lagtorch.parallel import map_in_threads

_DEGREES_OF_FREEDOM = 4.0
_BLOCKS_AT_ONCE = 8
_FAST_BANDS = 5
_SLOW_BANDS = 3
_ITERATIONS = 50
_REACH = 4.0  # parameters stay within this many prior standard deviations of the first guess
_BAND_SPREADS = (3.0, 1.0, 2.0, 2.0)  # the prior standard deviations of the columns of _Prior.bands
_TRACER_SPREAD = 2.0


@dataclass(frozen=True)
class _Prior:
    """A wide Gaussian on the transformed parameters. It is centred on scales of the data, so units do not matter."""

    bands: Tensor  # [B, 4]: logarithms of variance, length and time scale; logit of the divergent share
    tracer: Tensor  # [5]: logarithms of smoothing, tracer noise, position error, slip and slip time
    frequency: Tensor  # [R] of the last bands
    frequency_spread: Tensor  # [R]
    travel: float  # of a typical step, which averages out anything finer: that belongs to the tracer's noise

    @property
    def sizes(self) -> list[int]:
        return [self.bands.numel(), len(self.tracer), len(self.frequency)]

    def model(self, deviation: Tensor) -> BandModel:
        """Build the model whose parameters lie this many standard deviations from the centre."""
        of_bands, of_tracer, of_frequency = deviation.split(self.sizes)
        bands = self.bands + of_bands.view(-1, 4) * deviation.new_tensor(_BAND_SPREADS)
        tracer = self.tracer + of_tracer * _TRACER_SPREAD
        frequency = self.frequency + of_frequency * self.frequency_spread
        variance, length, time_scale = bands[:, :3].exp().T
        length = (length**2 + self.travel**2).sqrt()
        share = torch.cat([bands[: -len(frequency), 3].sigmoid(), torch.full_like(frequency, 0.5)])
        return BandModel(variance, length, time_scale, share, frequency, *tracer.exp())


def learn_model(steps: DrifterSteps, expected: Sequence[float] = (), threads: int = 1) -> BandModel:
    """Find the most probable model of the flow that made these steps.

    Args:
        steps: The record, in the order of its tracks and times.
        expected: Frequencies at which currents are apt to turn there, the inertial one first.
        threads: How many batches of blocks are worked on at once.

    Returns:
        The model, in the units of the steps.
    """
    speed = steps.speed
    if speed == 0:
        raise LagtorchError("No tracer ever moves, so there is no flow to learn. Check columns.x and columns.y.")
    blocks = draw_blocks(steps)
    prior = _first_guess(steps, blocks, expected)
    batches = [steps.select(blocks[i : i + _BLOCKS_AT_ONCE]) for i in range(0, len(blocks), _BLOCKS_AT_ONCE)]
    triangle = np.triu_indices(blocks.shape[1])
    data = [(StepPairs.of(batch, *triangle), torch.from_numpy(batch.velocity).flatten(1)) for batch in batches]

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        parts = map_in_threads(lambda batch, _: _misfit(prior, values, speed, *batch), data, threads)
        misfits, gradients = zip(*parts, strict=True)
        return (sum(misfits) + values @ values / 2) / len(blocks), (sum(gradients) + values) / len(blocks)

    start = np.zeros(sum(prior.sizes))
    options = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 1e-6}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=[(-_REACH, _REACH)] * len(start), options=options)
    return prior.model(torch.from_numpy(best.x))


def _misfit(
    prior: _Prior, values: np.ndarray, speed: float, pairs: StepPairs, velocity: Tensor
) -> tuple[float, np.ndarray]:
    with torch.enable_grad():
        deviation = torch.tensor(values, requires_grad=True)
        entries = torch.cat(prior.model(deviation).step_covariance(pairs), dim=-1)
        size = velocity.shape[-1]
        covariance = entries.gather(1, _layout(size // 2).expand(len(entries), -1)).view(-1, size, size)
    misfit, slope = student_misfit(covariance.detach() / speed**2, velocity / speed)
    return misfit, torch.autograd.grad(covariance, deviation, slope)[0].numpy() / speed**2


@lru_cache(maxsize=1)
def _layout(count: int) -> Tensor:
    """Where each entry of a block's matrix lies among the uu, uv, vu and vv of its pairs i <= j, laid end to end."""
    first, second = torch.triu_indices(count, count)
    pairs = torch.arange(4 * len(first)).view(2, 2, -1).permute(2, 0, 1)
    layout = torch.empty(count, count, 2, 2, dtype=torch.long)
    layout[second, first] = pairs.mT
    layout[first, second] = pairs
    return layout.transpose(1, 2).flatten()


def student_misfit(covariance: Tensor, values: Tensor) -> tuple[float, Tensor]:
    """Return minus the log density of K blocks, less a constant, and its gradient in their scale matrices.

    The closed form of the gradient costs a third of differentiating through the factorisation.

    Args:
        covariance: The scale matrices `[K, n, n]`.
        values: The blocks' values `[K, n]`.
    """
    factor = torch.linalg.cholesky(covariance)
    precision = torch.cholesky_inverse(factor)
    weighted = precision @ values[..., None]
    distance = (weighted[..., 0] * values).sum(dim=-1)
    count = _DEGREES_OF_FREEDOM + values.shape[-1]
    misfit = factor.diagonal(dim1=-2, dim2=-1).log().sum() + count / 2 * (distance / _DEGREES_OF_FREEDOM).log1p().sum()
    trust = count / (_DEGREES_OF_FREEDOM + distance)
    return float(misfit), (precision - trust[:, None, None] * weighted * weighted.mT) / 2


def _first_guess(steps: DrifterSteps, blocks: np.ndarray, expected: Sequence[float]) -> _Prior:
    """Space the lengths evenly in their logarithm, from the tracers' spacing to the size of the region."""
    duration = steps.usual_duration
    speed = steps.speed
    extent = max(float(np.ptp(steps.position, axis=0).max()), 10 * speed * duration)
    finest = float(np.clip(_spacing(steps.select(blocks)), extent / 1000, extent / 10))
    record = max(float(np.ptp(steps.time)), 10 * duration)
    fast = max(3 * duration, finest / speed / 3)
    frequency, spread, energy = np.transpose(_turning_bands(steps, expected, record))
    # Each row holds a band's length, its time scale, and its share of the energy if it were as long as the region.
    scales = [(length, fast, 0.15) for length in np.geomspace(finest, 2 * extent, _FAST_BANDS)]
    scales += [(length, max(record, 10 * fast), 0.1) for length in np.geomspace(2 * finest, extent, _SLOW_BANDS)]
    scales += [(extent / 2, time, share) for time, share in zip(2 / spread, energy, strict=True)]
    bands = [[share * speed**2 * (length / extent) ** (2 / 3), length, time, 1.0] for length, time, share in scales]
    tracer = [duration, 0.07 * speed * duration**0.5, 0.02 * speed * duration, 0.05 * speed, 5 * duration]
    return _Prior(
        bands=torch.tensor(np.log(bands)),
        tracer=torch.tensor(np.log(tracer)),
        frequency=torch.tensor(frequency),
        frequency_spread=torch.tensor(spread),
        travel=speed * duration,
    )


def _turning_bands(steps: DrifterSteps, expected: Sequence[float], record: float) -> list[tuple[float, float, float]]:
    """List the frequency, its prior spread and the share of the energy of each band that turns: at least one."""
    duration = steps.usual_duration
    bands: list[tuple[float, float, float]] = []
    for frequency, share in find_turning(steps, expected):
        response = np.sinc(frequency * duration / math.tau)
        bands.append((frequency, RESOLUTION * abs(frequency), share / response**2 / 2))
    # Inertial oscillations come in bursts, and often make no clear peak.
    for inertial in expected[:1]:
        is_resolved = math.tau / record < abs(inertial) < math.pi / duration
        if is_resolved and all(abs(band[0] / inertial - 1) > 0.2 for band in bands):
            bands.append((inertial, 0.2 * abs(inertial), 0.03))
    return bands or [(0.0, 0.2 / duration, 0.03)]


def _spacing(blocks: DrifterSteps) -> float:
    """The lower quartile of the distance to the nearest step of another track in the block; infinite for one track."""
    distance = np.linalg.norm(blocks.position[:, :, None] - blocks.position[:, None], axis=-1)
    distance[blocks.track[:, :, None] == blocks.track[:, None]] = np.inf
    return float(np.quantile(distance.min(axis=-1), 0.25, method="lower"))
