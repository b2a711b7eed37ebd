r"""Learning a BandModel's hyperparameters from steps, by a composite likelihood over small blocks of them.

The composite likelihood is the product of the blocks' likelihoods, as if the blocks were independent (Varin, Reid and
Firth, 2011). Each block has a variance scale of its own, which is integrated out. Its $n$ velocity components $y$, with
the scale matrix $K$, then have a Student t distribution with $\nu$ degrees of freedom:

$$ -\log p(y) = \tfrac12 \log \det K + \tfrac12 (\nu + n) \log(1 + y^T K^{-1} y / \nu) + \text{constant}. $$

So a storm or a few bad fixes do not decide the model. The blocks are capped in number, and so is the cost.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, StepPairs
from lagtorch.drifters.model.learned.blocks import draw_blocks
from lagtorch.drifters.model.learned.coast import Coast, Waters
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.drifters.model.turning import RESOLUTION, find_turning
from lagtorch.errors import LagtorchError
from lagtorch.parallel import map_in_threads

_DEGREES_OF_FREEDOM = 4.0
_BLOCKS_AT_ONCE = 8
_FAST_BANDS = 5
_SLOW_BANDS = 3
_ITERATIONS = 50
_BOUND = 4.0  # parameters stay within this many prior standard deviations of the hyperprior's mean
_BAND_STDS = (3.0, 1.0, 2.0, 2.0)  # the prior standard deviations of the columns of _Hyperprior.bands
_TRACER_STD = 2.0
_REACHES = (2, 5, 12, 30, 75)  # of a coast, in cells of its raster
_REACH_STD = 0.5  # the prior standard deviation of its logarithm
_NO_COAST = 0.01  # a coast is given up if it costs more likelihood than this for each step of the blocks


@dataclass(frozen=True)
class _Hyperprior:
    """A wide Gaussian on the transformed parameters. It is centred on scales of the data, so units do not matter."""

    bands: Tensor  # [B, 4]: logarithms of variance, length and time scale; logit of the divergent share
    tracer: Tensor  # [5]: logarithms of smoothing, tracer noise, position error, slip and slip time
    frequency: Tensor  # [R] of the last bands
    frequency_std: Tensor  # [R]
    step_length: float  # of a typical step, which averages out anything finer: that belongs to the tracer's noise

    @property
    def sizes(self) -> list[int]:
        return [self.bands.numel(), len(self.tracer), len(self.frequency)]

    def model(self, standardised: Tensor) -> BandModel:
        """Build the model whose parameters lie this many standard deviations from the centre."""
        of_bands, of_tracer, of_frequency = standardised.split(self.sizes)
        bands = self.bands + of_bands.view(-1, 4) * standardised.new_tensor(_BAND_STDS)
        tracer = self.tracer + of_tracer * _TRACER_STD
        frequency = self.frequency + of_frequency * self.frequency_std
        variance, length, time_scale = bands[:, :3].exp().T
        length = (length**2 + self.step_length**2).sqrt()
        share = torch.cat([bands[: -len(frequency), 3].sigmoid(), torch.full_like(frequency, 0.5)])
        return BandModel(variance, length, time_scale, share, frequency, *tracer.exp())


def learn_model(steps: DrifterSteps, expected: Sequence[float] = (), threads: int = 1) -> BandModel:
    r"""Find the maximum a posteriori hyperparameters of the flow that made these steps.

    L-BFGS-B minimises $-\sum_\text{blocks} \log p(y) + |z|^2 / 2$, where $z$ holds the transformed hyperparameters in
    standard deviations from the hyperprior's mean.

    Args:
        steps: The record, in the order of its tracks and times.
        expected: Frequencies at which currents are apt to turn there, in radians per unit of time. The inertial one is
            first.
        threads: How many batches of blocks are worked on at once.

    Returns:
        The model, in the units of the steps.
    """
    speed = steps.speed
    if speed == 0:
        raise LagtorchError("No tracer ever moves, so there is no flow to learn. Check columns.x and columns.y.")
    blocks = draw_blocks(steps)
    hyperprior = _make_hyperprior(steps, blocks, expected)
    data = list(_batches(steps, blocks))

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        parts = map_in_threads(lambda batch, _: _batch_loss(hyperprior, values, speed, *batch), data, threads)
        losses, gradients = zip(*parts, strict=True)
        return (sum(losses) + values @ values / 2) / len(blocks), (sum(gradients) + values) / len(blocks)

    start = np.zeros(sum(hyperprior.sizes))
    options = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 1e-6}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=[(-_BOUND, _BOUND)] * len(start), options=options)
    return hyperprior.model(torch.from_numpy(best.x))


def learn_coast(model: BandModel, steps: DrifterSteps, waters: Waters) -> Coast | None:
    """Find how far from the shore the coast steers the flow, by the same likelihood.

    Where no drifter came near the shore, the prior decides: the reach is the length of the model's eddies.

    Args:
        model: The bands, as they were learned with no coast.
        steps: The steps that they were learned from.
        waters: The water around those.

    Returns:
        The coast, or None if there is no land, or if the drifters plainly do not heed it.
    """
    if not waters.has_land:
        return None
    blocks = draw_blocks(steps)
    speed = steps.speed

    def loss(given: DrifterSteps) -> float:
        batches = _batches(given, blocks)
        return sum(student_loss(_matrices(model, pairs) / speed**2, velocity / speed)[0] for pairs, velocity in batches)

    length = float(model.variance.sum() / (model.variance / model.length**2).sum()) ** 0.5
    best, least = None, math.inf
    too_costly = loss(steps) + _NO_COAST * blocks.size
    for cells in _REACHES:
        coast = waters.coast(cells * waters.cell)
        misfit = loss(replace(steps, steering=coast.steering(steps.position)))
        cost = misfit + (math.log(coast.reach / length) / _REACH_STD) ** 2 / 2
        if misfit > too_costly or cost > least:
            break
        best, least = coast, cost
    return best


def _batches(steps: DrifterSteps, blocks: np.ndarray) -> Iterator[tuple[StepPairs, Tensor]]:
    """Yield the pairs i <= j of the steps of K blocks at a time, and their velocities `[K, 2 M]`."""
    triangle = np.triu_indices(blocks.shape[1])
    for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
        batch = steps.select(blocks[first : first + _BLOCKS_AT_ONCE])
        yield StepPairs.of(batch, *triangle), torch.from_numpy(batch.velocity).flatten(1)


def _matrices(model: BandModel, pairs: StepPairs) -> Tensor:
    """The covariances `[K, 2 M, 2 M]` of K blocks, from their M (M + 1) / 2 pairs."""
    entries = torch.cat(model.step_covariance(pairs), dim=-1)
    count = math.isqrt(entries.shape[1] // 2)
    return entries.gather(1, _layout(count).expand(len(entries), -1)).view(-1, 2 * count, 2 * count)


def _batch_loss(
    hyperprior: _Hyperprior, values: np.ndarray, speed: float, pairs: StepPairs, velocity: Tensor
) -> tuple[float, np.ndarray]:
    """The loss of K blocks with the velocities `[K, 2 M]`, and its gradient in the standardised `values`."""
    with torch.enable_grad():
        standardised = torch.tensor(values, requires_grad=True)
        covariance = _matrices(hyperprior.model(standardised), pairs)
    loss, grad_covariance = student_loss(covariance.detach() / speed**2, velocity / speed)
    return loss, torch.autograd.grad(covariance, standardised, grad_covariance)[0].numpy() / speed**2


@lru_cache(maxsize=1)
def _layout(count: int) -> Tensor:
    """Where each entry of a block's matrix lies among the uu, uv, vu and vv of its pairs i <= j, laid end to end."""
    first, second = torch.triu_indices(count, count)
    pairs = torch.arange(4 * len(first)).view(2, 2, -1).permute(2, 0, 1)
    layout = torch.empty(count, count, 2, 2, dtype=torch.long)
    layout[second, first] = pairs.mT
    layout[first, second] = pairs
    return layout.transpose(1, 2).flatten()


def student_loss(covariance: Tensor, values: Tensor) -> tuple[float, Tensor]:
    r"""Return $-\log p(y)$ summed over some blocks, less a constant, and its gradient in their scale matrices.

    With $\alpha = K^{-1} y$, the gradient is

    $$ \tfrac12 \left(K^{-1} - \frac{\nu + n}{\nu + y^T \alpha} \alpha \alpha^T\right). $$

    This closed form costs a third of differentiating through the factorisation.

    Args:
        covariance: The scale matrices `[blocks, n, n]`, in the square of the unit of `values`.
        values: The blocks' values $y$, `[blocks, n]`.
    """
    factor = torch.linalg.cholesky(covariance)
    precision = torch.cholesky_inverse(factor)
    alpha = precision @ values[..., None]
    mahalanobis2 = (alpha[..., 0] * values).sum(dim=-1)
    count = _DEGREES_OF_FREEDOM + values.shape[-1]
    half_log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum()
    loss = half_log_det + count / 2 * (mahalanobis2 / _DEGREES_OF_FREEDOM).log1p().sum()
    weight = count / (_DEGREES_OF_FREEDOM + mahalanobis2)
    return float(loss), (precision - weight[:, None, None] * alpha * alpha.mT) / 2


def _make_hyperprior(steps: DrifterSteps, blocks: np.ndarray, expected: Sequence[float]) -> _Hyperprior:
    """Space the lengths evenly in their logarithm, from the tracers' spacing to the size of the region."""
    span = steps.median_span
    speed = steps.speed
    extent = max(float(np.ptp(steps.position, axis=0).max()), 10 * speed * span)
    finest = float(np.clip(_spacing(steps.select(blocks)), extent / 1000, extent / 10))
    record_duration = max(float(np.ptp(steps.time)), 10 * span)
    fast = max(3 * span, finest / speed / 3)
    slow = max(record_duration, 10 * fast)
    frequency, frequency_std, energy = np.transpose(_turning_bands(steps, expected, record_duration))
    # Each entry holds a band's length, its time scale, and its share of the energy if it were as long as the region.
    scales = [(length, fast, 0.15) for length in np.geomspace(finest, 2 * extent, _FAST_BANDS)]
    scales += [(length, slow, 0.1) for length in np.geomspace(2 * finest, extent, _SLOW_BANDS)]
    scales += [(extent / 2, time, share) for time, share in zip(2 / frequency_std, energy, strict=True)]
    bands = [[share * speed**2 * (length / extent) ** (2 / 3), length, time, 1.0] for length, time, share in scales]
    tracer = [span, 0.07 * speed * span**0.5, 0.02 * speed * span, 0.05 * speed, 5 * span]
    return _Hyperprior(
        bands=torch.tensor(np.log(bands)),
        tracer=torch.tensor(np.log(tracer)),
        frequency=torch.tensor(frequency),
        frequency_std=torch.tensor(frequency_std),
        step_length=speed * span,
    )


def _turning_bands(
    steps: DrifterSteps, expected: Sequence[float], record_duration: float
) -> list[tuple[float, float, float]]:
    """List the frequency, its prior std and the share of the energy of each band that turns: at least one."""
    span = steps.median_span
    bands: list[tuple[float, float, float]] = []
    for frequency, share in find_turning(steps, expected):
        response = np.sinc(frequency * span / math.tau)
        bands.append((frequency, RESOLUTION * abs(frequency), share / response**2 / 2))
    # Inertial oscillations come in bursts, and often make no clear peak.
    for inertial in expected[:1]:
        is_resolved = math.tau / record_duration < abs(inertial) < math.pi / span
        if is_resolved and all(abs(band[0] / inertial - 1) > 0.2 for band in bands):
            bands.append((inertial, 0.2 * abs(inertial), 0.03))
    return bands or [(0.0, 0.2 / span, 0.03)]


def _spacing(blocks: DrifterSteps) -> float:
    """The lower quartile of the distance to the nearest step of another track in the block; infinite for one track."""
    distance = np.linalg.norm(blocks.position[:, :, None] - blocks.position[:, None], axis=-1)
    distance[blocks.track[:, :, None] == blocks.track[:, None]] = np.inf
    return float(np.quantile(distance.min(axis=-1), 0.25, method="lower"))
