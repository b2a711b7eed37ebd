"""The linear stochastic model whose statistics match those of a path."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel

DAMPING_RANGE = (0.01, 50.0)
LONGEST_LAG = 5.0
# A sampled path's step-to-step variance is just the sigma that went in, so a short lag would never move it.
MEAN_FLOW_LAG = 0.5
_TINY = 1e-12


def match_statistics(basis: Basis, path: Tensor, spacing: float) -> LinearModel:
    """Find the linear model with the mean, the variance and the autocorrelation of a path (Chen and Fu, 2022).

    A mode with `dz = ((-d + i omega) z + f) dt + sigma dW` has the mean `f / (d - i omega)`, the variance
    `sigma^2 / (2 d)` and the autocorrelation `exp((-d + i omega) t)`. The last is fitted, and the others are solved.

    Args:
        basis: The modes of the path.
        path: Evenly spaced states, `[B, T, n]`.
        spacing: The time between them.

    Returns:
        A batch of B models.
    """
    path = path.double()
    rates, variance, centre = _match_modes(basis.modes(path).mT, spacing)
    lag = max(min(round(MEAN_FLOW_LAG / spacing), path.shape[1] // 4), 1)
    mean_flow = _match_mean_flow(path[..., : len(basis.mean_axes)], lag, lag * spacing) if basis.mean_axes else {}
    sigma = (-2 * rates.real * variance).sqrt()
    return LinearModel(basis, -rates.real, sigma, rates.imag, -rates * centre, parts=None, **mean_flow)


def _match_modes(modes: Tensor, spacing: float) -> tuple[Tensor, Tensor, Tensor]:
    """The rate -d + i omega, the variance and the mean of `modes` [B, K, T]."""
    count = modes.shape[-1]
    centre = modes.mean(-1)
    if not modes.numel():
        return centre, centre.real, centre
    lags = max(min(round(LONGEST_LAG / spacing), count // 4), 1) + 1
    pairs = count - torch.arange(lags, device=modes.device)
    sums = []
    for some in (modes - centre[..., None]).split(8, 1):  # a few at a time bounds the memory
        spectrum = torch.fft.fft(some, next_fast_len(count + lags))
        sums.append(torch.fft.ifft(spectrum * spectrum.conj())[..., :lags] / pairs)
    covariances = torch.cat(sums, 1)
    variance = covariances[..., 0].real.clamp(min=_TINY)
    return fit_exponential(covariances / variance[..., None], spacing), variance, centre


def fit_exponential(correlation: Tensor, spacing: float) -> Tensor:
    """Find the complex rate whose `exp(rate t)` fits `correlation` `[..., lags]` best, by least squares."""
    t = spacing * torch.arange(correlation.shape[-1], dtype=torch.float64, device=correlation.device)
    return _refine(_best_on_a_grid(correlation, t, spacing), correlation, t)


def _best_on_a_grid(correlation: Tensor, t: Tensor, spacing: float) -> Tensor:
    """The misfit has many minima in the frequency. For each of a few dampings, one FFT tries them all."""
    dampings = t.new_tensor(np.geomspace(*DAMPING_RANGE, 9))
    envelopes = torch.exp(-dampings[:, None] * t)
    size = next_fast_len(4 * len(t))
    overlap = torch.fft.fft(correlation[..., None, :] * envelopes, size).real
    best = (2 * overlap - envelopes.square().sum(-1, keepdim=True)).flatten(-2).argmax(-1)
    frequencies = math.tau * torch.fft.fftfreq(size, spacing, dtype=t.dtype, device=t.device)
    return torch.complex(-dampings[best // size], frequencies[best % size])


def _refine(rate: Tensor, correlation: Tensor, t: Tensor) -> Tensor:
    """Improve the fit by Gauss-Newton steps, which are halved after each one that fails."""

    def curve_of(rate: Tensor) -> Tensor:
        return torch.polar(torch.exp(rate.real[..., None] * t), rate.imag[..., None] * t)

    curve = curve_of(rate)
    step_length = torch.ones_like(rate.real)
    for _ in range(16):
        slope = t * curve
        residual = correlation - curve
        step = torch.linalg.vecdot(slope, residual) / torch.linalg.vecdot(slope, slope).real.clamp(min=1e-300)
        trial = _within_range(rate + step_length * step)
        trial_curve = curve_of(trial)
        left = correlation - trial_curve
        better = torch.linalg.vecdot(left, left).real <= torch.linalg.vecdot(residual, residual).real + _TINY
        rate = trial.where(better, rate)
        curve = trial_curve.where(better[..., None], curve)
        step_length = step_length.where(better, step_length / 2)
    return rate


def _within_range(rate: Tensor) -> Tensor:
    return torch.complex(rate.real.clamp(-DAMPING_RANGE[1], -DAMPING_RANGE[0]), rate.imag)


def _match_mean_flow(path: Tensor, lag: int, elapsed: float) -> dict[str, Tensor]:
    """Regress the mean flow on its value `lag` states before. The slope is `exp(drift * elapsed)`."""
    identity = torch.eye(path.shape[-1], dtype=path.dtype, device=path.device)
    mean = path.mean(1)
    anomalies = path - mean[:, None]
    before = anomalies[:, :-lag]
    after = anomalies[:, lag:]
    slope = torch.linalg.solve_ex(before.mT @ before + _TINY * identity, before.mT @ after).result.mT
    drift = _damped_logarithm(slope, elapsed)
    covariance = anomalies.mT @ anomalies / path.shape[1]
    # The noise that sustains this covariance under this drift may come out indefinite.
    diffusion = -(drift @ covariance + covariance @ drift.mT)
    values, vectors = torch.linalg.eigh(diffusion.nan_to_num(0, 0, 0))
    values = values.maximum(1e-6 * values[:, -1:]).clamp(min=_TINY)
    sigma = vectors * values.sqrt()[:, None] @ vectors.mT
    return {"mean_drift": drift, "mean_forcing": -(drift @ mean[..., None])[..., 0], "mean_sigma": sigma}


def _damped_logarithm(slope: Tensor, elapsed: float) -> Tensor:
    """Compute `log(slope) / elapsed` for 1x1 or 2x2 matrices, with each eigenvalue's damping kept in range.

    Such a matrix is `centre I + rest`, with the eigenvalues `centre +- half`. Any function f of it is the mean of f at
    the two eigenvalues, plus `rest` times their difference over `2 half`.
    """
    identity = torch.eye(slope.shape[-1], dtype=slope.dtype, device=slope.device)
    centre = slope.diagonal(0, -2, -1).mean(-1)[:, None, None]
    rest = slope - centre * identity
    square = (rest @ rest)[:, :1, :1]  # of half the eigenvalues' difference
    real = square >= 0
    half = square.abs().clamp(min=_TINY).sqrt()
    half = torch.complex(half * real, half * ~real)
    rates = []
    for eigenvalue in (centre + half, centre - half):
        positive = torch.complex(eigenvalue.real.clamp(min=_TINY), eigenvalue.imag)
        rates.append(_within_range(positive.where(real, eigenvalue).log() / elapsed))
    return ((rates[0] + rates[1]) / 2 * identity + (rates[0] - rates[1]) / (2 * half) * rest).real
