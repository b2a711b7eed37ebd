r"""Learning the weight of the background and the windage, and deciding whether to use them.

Both are coefficients $\beta$ of a regression $y = X \beta + f$, whose errors $f$ have the covariance $K$ of the bands
and the noise. They solve $Z^T (y - X \beta) = 0$, and so have the covariance $(Z^T X)^{-1} Z^T K Z (X^T Z)^{-1}$.

Let $A y$ be the errors left when each track is predicted from the others. The background's column of $Z$ is $A^T A B$,
so its weight is the one that predicts held-out tracks best. That cannot tell the windage, because the other tracks feel
the same wind. The wind's columns are $K^{-1} W$, which is generalised least squares: it goes by how the drift changes
with the wind, faster than the current does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.conditioning import step_covariance_matrix
from lagtorch.drifters.model.steps import DrifterSteps

_WINDOW_STEPS = 800
_WINDOW_SPANS = 20  # a window lasts at least this many usual steps, so that the wind changes within it
_MOST_WINDOWS = 6
_ROUNDS = 3
_TINY = 1e-300
_SETTLED = 0.15  # of the residual; the bands are not learned again for a smaller change
_LEAST_GAIN = 0.01  # of the held-out error, for a background to be used
_CLEAR = 2.0  # standard errors, which that gain must pass too
_SIGNIFICANT = 2.5  # standard errors from zero, for a coefficient to be used

Learner = Callable[[DrifterSteps], BandModel]


@dataclass(frozen=True)
class Weights:
    """What was learned of the two layers. A layer that is absent, or that was rejected, has the weight 0."""

    background: float = 0.0
    background_std: float = 0.0
    downwind: float = 0.0  # a drifter's velocity along the wind, as a share of the wind's
    leftward: float = 0.0  # and to the left of it
    windage_std: float = 0.0  # of each of those two
    wind_speed: float = 0.0  # the root mean square over the steps
    rmse_with: float = 0.0  # of tracks that were left out one at a time, with the background at its best weight
    rmse_without: float = 0.0  # and without it

    @property
    def windage(self) -> complex:
        """The factor that turns the wind u + i v into a drifter's velocity through the water."""
        return complex(self.downwind, self.leftward)


class Fit(NamedTuple):
    """The coefficients of the background, of the wind, and of the wind turned to the left."""

    model: BandModel  # of what they leave
    coefficients: np.ndarray  # [3]
    std: np.ndarray  # [3]
    errors: pd.Series  # the squared errors of tracks that were left out one at a time, by track

    @property
    def rmse(self) -> float:
        """The root mean square length of those errors."""
        return float(np.sqrt(2 * self.errors.mean()))

    def is_clearly_better(self, other: "Fit") -> bool:
        """Whether it predicts the same held-out tracks better than another, by more than their scatter explains."""
        # In logarithms, a track that gains far more than the others does not pass for scatter.
        theirs, own = (fit.errors.groupby(level=0).sum().to_numpy() + _TINY for fit in (other, self))
        gains = np.log(theirs / own)
        scatter = np.sqrt(len(gains)) * gains.std()
        return self.rmse < (1 - _LEAST_GAIN) * other.rmse and gains.sum() > _CLEAR * scatter


def less(steps: DrifterSteps, velocity: np.ndarray) -> DrifterSteps:
    """Take velocities u + i v `[S]` off those of the steps."""
    return replace(steps, velocity=steps.velocity - components(velocity))


def components(velocity: np.ndarray) -> np.ndarray:
    """Turn velocities u + i v `[...]` into pairs `[..., 2]`."""
    return np.stack([velocity.real, velocity.imag], axis=-1)


def learn_weights(
    steps: DrifterSteps, background: np.ndarray, wind: np.ndarray, learn: Learner
) -> tuple[Weights, BandModel, BandModel]:
    """Fit the steps with the background and without it, and keep it if it helps to predict held-out tracks.

    Args:
        steps: The S steps, in the order of their tracks and times.
        background: Its mean u + i v `[S]` over each step, and NaN where it is not known.
        wind: The same of the wind, which is 0 if there is none.
        learn: It learns the bands of some steps.

    Returns:
        The weights, the model of what both layers leave, and the model of what the wind alone leaves.
    """
    terms = np.column_stack([background, wind, 1j * wind])
    without = np.column_stack([np.zeros(len(steps)), terms[:, 1:]])
    chosen = alone = _fit(steps, without, learn)
    weights = Weights(wind_speed=_rms(wind))
    is_known = np.isfinite(background)
    if background[is_known].any():
        covered = steps.select(is_known)
        both = _fit(covered, terms[is_known], learn)
        rival = alone if is_known.all() else _solve(alone.model, covered, without[is_known])
        weights = replace(weights, background_std=float(both.std[0]), rmse_with=both.rmse, rmse_without=rival.rmse)
        if both.is_clearly_better(rival) and abs(both.coefficients[0]) > _SIGNIFICANT * both.std[0]:
            chosen = both
    weight, downwind, leftward = map(float, chosen.coefficients)
    weights = replace(weights, background=weight, windage_std=_rms(chosen.std[1:]))
    if np.hypot(downwind, leftward) > _SIGNIFICANT * weights.windage_std:
        weights = replace(weights, downwind=downwind, leftward=leftward)
    return weights, chosen.model, alone.model


def _fit(steps: DrifterSteps, terms: np.ndarray, learn: Learner) -> Fit:
    """Learn the bands and the coefficients of the terms `[S, 3]` in turn, starting from ordinary least squares."""
    coefficients = np.linalg.lstsq(_rows(terms), steps.velocity.ravel())[0]
    for _ in range(_ROUNDS):
        rest = less(steps, terms @ coefficients)
        fit = _solve(learn(rest), steps, terms)
        change = _rms(terms @ (fit.coefficients - coefficients))
        coefficients = fit.coefficients
        if change <= _SETTLED * _rms(rest.velocity @ [1, 1j]):
            break
    return fit


def _solve(model: BandModel, steps: DrifterSteps, terms: np.ndarray) -> Fit:
    """Find the coefficients of the terms `[S, 3]` under one model. A term that is 0 throughout gets 0."""
    rows = []
    spread = np.zeros((3, 3))
    for window in _windows(steps):
        chosen = steps.select(window)
        lower = np.tril(step_covariance_matrix(model, chosen))
        precision = cho_solve(cho_factor(lower, lower=True), np.eye(len(lower)))
        values = np.column_stack([_rows(terms[window]), chosen.velocity.ravel()])
        tracks = np.repeat(chosen.track, 2)
        weighted = precision @ values
        held_out = _by_track(precision, weighted, tracks)
        instruments = np.column_stack([precision @ _by_track(precision, held_out[:, 0], tracks), weighted[:, 1:3]])
        spread += instruments.T @ (lower + np.tril(lower, -1).T) @ instruments
        rows.append((values, weighted, held_out, instruments, tracks))
    values, weighted, held_out, instruments, tracks = map(np.concatenate, zip(*rows, strict=True))

    # The columns have different units, and are scaled so that the inverse can tell a small one from a zero.
    sizes = np.linalg.norm(instruments, axis=0)[:, None].clip(min=_TINY)
    inverse = np.linalg.pinv(instruments.T @ values[:, :3] / sizes, rcond=1e-10) / sizes.T
    coefficients = inverse @ (instruments.T @ values[:, 3])
    residual = np.append(-coefficients, 1)
    chi_square = max(np.mean((values @ residual) * (weighted @ residual)), 1.0)
    std = np.sqrt(chi_square * np.diag(inverse @ spread @ inverse.T).clip(min=0))
    return Fit(model, coefficients, std, pd.Series((held_out @ residual) ** 2, tracks))


def _by_track(precision: np.ndarray, values: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Solve with each track's own block of the precision. This turns $K^{-1} y$ into the errors $A y$."""
    solved = np.empty_like(values)
    for track in np.unique(tracks):
        own = np.flatnonzero(tracks == track)
        solved[own] = np.linalg.solve(precision[np.ix_(own, own)], values[own])
    return solved


def _windows(steps: DrifterSteps) -> list[np.ndarray]:
    """The indices of the steps in some windows of time, which are taken for independent. Crowded ones are thinned."""
    most = max(np.ptp(steps.time) // (_WINDOW_SPANS * steps.median_span), 1)
    count = int(min(np.ceil(len(steps) / _WINDOW_STEPS), most))
    windows = np.array_split(np.argsort(steps.time, kind="stable"), count)
    chosen = np.linspace(0, count - 1, min(count, _MOST_WINDOWS)).round().astype(int)
    random = np.random.default_rng(0)
    return [np.sort(random.permutation(windows[number])[:_WINDOW_STEPS]) for number in chosen]


def _rows(terms: np.ndarray) -> np.ndarray:
    """Lay complex terms `[S, K]` out as `[2 S, K]`, in the order u, v, u, v of the steps' covariance."""
    return components(terms).swapaxes(1, 2).reshape(-1, terms.shape[1])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
