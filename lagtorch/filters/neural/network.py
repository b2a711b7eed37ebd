"""The network of `neural`. It turns the gradient of the tracers' misfit into a correction of the state.

A Kalman filter would multiply that gradient by the covariance of the state's error. Here one part does so with a
covariance that never changes, a learned 2 x 2 matrix for each wavenumber. Convolutions add what depends on the flow.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from lagtorch.filters.neural.grid import FIELDS, USUAL_WAVENUMBER, Grid, amplitudes_of, states_of

SUMMARIES = 4  # numbers about a whole run

_LAYERS = 2
_IMAGES = _LAYERS * FIELDS  # of one state
_PATCH = 2  # points a side that the convolutions take as one, which makes them four times as cheap
_DILATIONS = (1, 2, 1, 3)
_WAVE_FEATURES = 4

# These bring the inputs and the outputs to about 1 on `qg`. The weights learn the rest.
_USUAL_SPEED = 2.0
_USUAL_CORRECTION = 0.5
_USUAL_GRADIENT = 500.0
_USUAL_LOG_VARIANCE = -7.0
_FIRST_GAIN = 0.15
_LARGEST_PULL = 2.0


class Evidence(NamedTuple):
    """What the network is shown. The first four are in the form of states, `[B, n]`.

    Attributes:
        state: At the start of the window.
        pull: The direction in which a change of that state lowers the window's misfit most.
        newest_pull: The same for the newest interval alone, and the state at its start.
        last_correction: What the network gave one fix earlier.
        summaries: `[B, SUMMARIES]`, such as the size of the misfit.
    """

    state: Tensor
    pull: Tensor
    newest_pull: Tensor
    last_correction: Tensor
    summaries: Tensor


class GatedBlock(nn.Module):
    """A residual convolution on the periodic square. Half of its outputs multiply the others, as a gain does."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(width, 2 * width, 3, padding=dilation, dilation=dilation, padding_mode="circular")

    def forward(self, hidden: Tensor) -> Tensor:
        # Strong signals are scaled down and weak ones are not, so that a small misfit gives a small correction.
        bounded = hidden * (1 + hidden.square().mean(1, keepdim=True)).rsqrt()
        values, gates = self.convolution(bounded).chunk(2, 1)
        return hidden + values * functional.silu(gates)


class Network(nn.Module):
    """Has `depth` blocks of `width` channels. Untrained, it takes a small step along the gradient."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(4 * _IMAGES, width, _PATCH, stride=_PATCH)
        self.summaries = nn.Linear(SUMMARIES, width)
        self.blocks = nn.Sequential(*(GatedBlock(width, _DILATIONS[index % len(_DILATIONS)]) for index in range(depth)))
        self.last = _starting_at_zero(nn.Conv2d(width, _IMAGES * _PATCH**2, 1))
        self.gains = _small_network(_WAVE_FEATURES, _LAYERS * 2 * _LAYERS * 2)
        self.spectrum = _small_network(_WAVE_FEATURES, _LAYERS)
        self.level = _small_network(width + SUMMARIES, _LAYERS * (1 + _WAVE_FEATURES))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, grid: Grid, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Give the correction of the window's first state, and the error variance of its last. Both are `[B, n]`."""
        waves = _wave_features(grid)
        # The gradient is as rough as the tracers are small, and the errors are smooth.
        smoothing = 1 / (1 + (grid.lengths / (1.25 * USUAL_WAVENUMBER)) ** 3)
        pulls = [_bounded(grid, pull, smoothing) for pull in (evidence.pull, evidence.newest_pull)]
        state = grid.images(amplitudes_of(evidence.state)) / _USUAL_SPEED
        last_correction = grid.images(amplitudes_of(evidence.last_correction)) / _USUAL_CORRECTION
        images = torch.cat([state, *pulls, last_correction], 1).contiguous(memory_format=torch.channels_last)

        hidden = self.blocks(self.first(images) + self.summaries(evidence.summaries)[..., None, None])
        varying = grid.amplitudes(functional.pixel_shuffle(self.last(hidden), _PATCH)) * smoothing.sqrt()
        static = self._static_correction(grid.amplitudes(torch.cat(pulls, 1)), waves)
        correction = states_of(static + _USUAL_CORRECTION * varying)
        return correction, self._variance(hidden, evidence.summaries, waves)

    def _static_correction(self, pulls: Tensor, waves: Tensor) -> Tensor:
        """Mix the amplitudes `[B, 4, M]` of both pulls in both layers, by a complex matrix for each wavenumber."""
        gains = torch.view_as_complex(self.gains(waves).unflatten(1, (_LAYERS, 2 * _LAYERS, 2))).permute(1, 2, 0)
        return _FIRST_GAIN * pulls[:, :_LAYERS] + _USUAL_CORRECTION * (gains * pulls[:, None]).sum(2)

    def _variance(self, hidden: Tensor, summaries: Tensor, waves: Tensor) -> Tensor:
        """Give a learned spectrum, whose height and slope follow what the convolutions have just seen."""
        activity = hidden.detach().square().mean((2, 3)).log1p()  # detached, so that the variance never moves the mean
        height, slopes = (
            self.level(torch.cat([activity, summaries], 1)).unflatten(1, (_LAYERS, -1)).tensor_split([1], 2)
        )
        logarithm = _USUAL_LOG_VARIANCE + self.spectrum(waves).T + height + slopes @ waves.T
        return logarithm.exp().flatten(1).repeat_interleave(2, 1)


def _wave_features(grid: Grid) -> Tensor:
    """Describe each wavenumber by numbers of about 1, `[M, 4]`. The equations cannot tell ky from -ky."""
    lengths = grid.lengths / USUAL_WAVENUMBER
    components = grid.wavenumbers.abs() / USUAL_WAVENUMBER
    return torch.column_stack([lengths - 1.5, lengths.log(), components - 1])


def _bounded(grid: Grid, pull: Tensor, smoothing: Tensor) -> Tensor:
    """Make images of a gradient. It is huge where the flow is unstable, and a step along it would overshoot there."""
    images = grid.images(amplitudes_of(pull) * (smoothing / _USUAL_GRADIENT))
    return images * (1 + images.square().mean(1, keepdim=True) / _LARGEST_PULL**2).rsqrt()


def _small_network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 32), nn.SiLU(), _starting_at_zero(nn.Linear(32, outputs)))


def _starting_at_zero(layer: nn.Module) -> nn.Module:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer
