"""Learning a BandModel from steps, by a composite likelihood over small blocks of them.

Each block has an energy level of its own, integrated out, so that its law is a Student t. A storm or a few bad fixes
then do not decide the model. The number of blocks is capped, so the cost does not grow with the record.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lagtorch.drifters.model.model import BandModel, StepPairs
from lagtorch.drifters.model.neighbours import Neighbours
from lagtorch.drifters.model.steps import Steps
from lagtorch.errors import LagtorchError
from lagtorch.parallel import map_in_threads

_DEGREES_OF_FREEDOM = 4.0
_BLOCK_SIZE, _MOST_BLOCKS, _BLOCKS_AT_ONCE = 64, 160, 8
_FAST_BANDS, _SLOW_BANDS = 5, 3
_ITERATIONS = 50
_REACH = 4.0  # parameters stay within this many prior standard deviations of the first guess


@dataclass(frozen=True)
class _Prior:
    """A wide Gaussian on the transformed parameters. It is centred on scales of the data, so units do not matter."""

    bands: Tensor  # [B, 4]: logarithms of variance, length and time scale; logit of the divergent share
    tracer: Tensor  # logarithms of smoothing, tracer noise, position error, slip and slip time
    frequency: float
    frequency_spread: float
    travel: float  # of a typical step, which averages out anything finer: that belongs to the tracer's noise

    @property
    def size(self) -> int:
        return self.bands.numel() + 6

    def model(self, deviation: Tensor) -> BandModel:
        """The model whose parameters lie this many standard deviations from the centre."""
        bands = self.bands + deviation[:-6].view(-1, 4) * deviation.new_tensor([3.0, 1.0, 2.0, 2.0])
        tracer = self.tracer + deviation[-6:-1] * 2.0
        variance, length, time_scale = bands[:, :3].exp().T
        length = (length**2 + self.travel**2).sqrt()
        share = torch.cat([bands[:-1, 3].sigmoid(), deviation.new_tensor([0.5])])
        frequency = self.frequency + deviation[-1] * self.frequency_spread
        return BandModel(variance, length, time_scale, share, frequency, *tracer.exp())


def learn_model(steps: Steps, inertial_frequency: float | None = None, threads: int = 1) -> BandModel:
    """The most probable model. The rotating band starts at `inertial_frequency`, if the steps resolve it."""
    speed = steps.speed
    if speed == 0:
        raise LagtorchError("No tracer ever moves, so there is no flow to learn. Check columns.x and columns.y.")
    blocks = _draw_blocks(steps)
    prior = _first_guess(steps, blocks, inertial_frequency)
    batches = [steps.select(blocks[i : i + _BLOCKS_AT_ONCE]) for i in range(0, len(blocks), _BLOCKS_AT_ONCE)]
    data = [(StepPairs.of(batch), torch.from_numpy(batch.velocity).flatten(1)) for batch in batches]

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        parts = map_in_threads(lambda batch, _: _misfit(prior, values, speed, *batch), data, threads)
        misfits, gradients = zip(*parts, strict=True)
        return (sum(misfits) + values @ values / 2) / len(blocks), (sum(gradients) + values) / len(blocks)

    bounds, options = [(-_REACH, _REACH)] * prior.size, {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 1e-6}
    best = minimize(cost, np.zeros(prior.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return prior.model(torch.from_numpy(best.x))


def _misfit(
    prior: _Prior, values: np.ndarray, speed: float, pairs: StepPairs, velocity: Tensor
) -> tuple[float, np.ndarray]:
    with torch.enable_grad():
        deviation = torch.tensor(values, requires_grad=True)
        covariance = prior.model(deviation).step_covariance(pairs) / speed**2
    misfit, slope = student_misfit(covariance.detach(), velocity / speed)
    return misfit, torch.autograd.grad(covariance, deviation, slope)[0].numpy()


def student_misfit(covariance: Tensor, values: Tensor) -> tuple[float, Tensor]:
    """Minus the log density, less a constant, of values [K, n] with scale matrices [K, n, n]; and its gradient in them.

    The closed form of the gradient costs a third of differentiating through the factorisation.
    """
    factor = torch.linalg.cholesky(covariance)
    precision = torch.cholesky_inverse(factor)
    weighted = precision @ values[..., None]
    distance = (weighted[..., 0] * values).sum(dim=-1)
    count = _DEGREES_OF_FREEDOM + values.shape[-1]
    misfit = factor.diagonal(dim1=-2, dim2=-1).log().sum() + count / 2 * (distance / _DEGREES_OF_FREEDOM).log1p().sum()
    trust = count / (_DEGREES_OF_FREEDOM + distance)
    return float(misfit), (precision - trust[:, None, None] * weighted * weighted.mT) / 2


def _draw_blocks(steps: Steps) -> np.ndarray:
    """Indices [K, M]. Half of the blocks come from ever thinner samples of the steps, and show the long scales."""
    if len(steps) <= _BLOCK_SIZE:
        return np.arange(len(steps))[None]
    random = np.random.default_rng(0)
    count = min(_MOST_BLOCKS, 2 * len(steps) // _BLOCK_SIZE)
    sizes = [len(steps) // 4**level for level in range(5) if len(steps) // 4**level >= _BLOCK_SIZE]
    blocks = []
    for level, size in enumerate(sizes):
        sample = random.permutation(len(steps))[:size]
        neighbours = Neighbours(steps.select(sample))
        for seed in range(-(-count // 2 ** min(level + 1, len(sizes) - 1))):
            near = neighbours.simultaneous(seed, 2 * _BLOCK_SIZE)
            core = np.concatenate([near[:4], random.permutation(near[4:])[:2]])
            blocks.append(sample[neighbours.around(core, _BLOCK_SIZE)])
    return np.array(blocks)


def _first_guess(steps: Steps, blocks: np.ndarray, inertial_frequency: float | None) -> _Prior:
    """Log-spaced lengths from the spacing of the tracers to the size of the region, some fast and some slow."""
    duration, speed = steps.usual_duration, steps.speed
    extent = max(float(np.ptp(steps.position, axis=0).max()), 10 * speed * duration)
    finest = float(np.clip(_spacing(steps.select(blocks)), extent / 1000, extent / 10))
    record = max(float(np.ptp(steps.time)), 10 * duration)
    fast = max(3 * duration, finest / speed / 3)
    scales = [(length, fast, 0.15) for length in np.geomspace(finest, 2 * extent, _FAST_BANDS)]
    scales += [(length, max(record, 10 * fast), 0.1) for length in np.geomspace(2 * finest, extent, _SLOW_BANDS)]
    frequency = _turning_rate(steps)
    spread = 0.2 / duration
    if inertial_frequency and 2 * np.pi / record < abs(inertial_frequency) < 2 / duration:
        frequency, spread = inertial_frequency, 0.2 * abs(inertial_frequency)
    scales.append((extent / 2, 2 / spread, 0.03))
    bands = [[share * speed**2 * (length / extent) ** (2 / 3), length, time, 1.0] for length, time, share in scales]
    tracer = [duration, 0.07 * speed * duration**0.5, 0.02 * speed * duration, 0.05 * speed, 5 * duration]
    return _Prior(
        torch.from_numpy(np.log(bands)), torch.from_numpy(np.log(tracer)), frequency, spread, speed * duration
    )


def _spacing(blocks: Steps) -> float:
    """The lower quartile of the distance to the nearest step of another track in the block; infinite for one track."""
    distance = np.linalg.norm(blocks.position[:, :, None] - blocks.position[:, None], axis=-1)
    distance[blocks.track[:, :, None] == blocks.track[:, None]] = np.inf
    return float(np.quantile(distance.min(axis=-1), 0.25, method="lower"))


def _turning_rate(steps: Steps) -> float:
    """The mean rate at which the tracers' accelerations turn, which an oscillation dominates."""
    first = steps.followed()
    change = (steps.velocity[first + 1] - steps.velocity[first]) @ np.array([1, 1j])
    turn = (change[1:] * change[:-1].conj())[np.diff(first) == 1].sum()
    return float(np.arctan2(turn.imag, abs(turn.real))) / steps.usual_duration
