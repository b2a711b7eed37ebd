"""The current as a weighted background plus the learned bands, for drifters that the wind moves too."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from lagtorch.drifters.model.derivatives import read_off
from lagtorch.drifters.model.field import Description, Field, Prediction
from lagtorch.drifters.model.layered.inputs import Layer
from lagtorch.drifters.model.layered.weights import Learner, Weights, components, learn_weights, less
from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.parallel import Progress, portion, silent

_DIFFERENCE = 0.02  # the step of the differences that give the background's slopes, in lengths of the finest band


@dataclass(frozen=True)
class LayeredField(Field):
    """The current. Where the background is known it is its share plus `rest`, and elsewhere it is `alone`.

    Attributes:
        weights: Those of the two layers.
        rest: The flow of the steps less the shares of both layers.
        alone: The flow of the steps less the wind's share. If the background is not used, this is `rest` itself.
        layers: The "background", the "wind", or both.
    """

    weights: Weights
    rest: LearnedField
    alone: LearnedField
    layers: Mapping[str, Layer]

    @classmethod
    def fit(
        cls,
        steps: DrifterSteps,
        layers: Mapping[str, Layer],
        learn: Learner,
        condition: Callable[[BandModel, DrifterSteps], LearnedField],
    ) -> "LayeredField":
        """Learn the weights from steps that all have a wind, if any has, and `condition` the bands on what is left."""
        background = layers["background"].over(steps) if "background" in layers else np.full(len(steps), np.nan)
        wind = layers["wind"].over(steps) if "wind" in layers else np.zeros(len(steps))
        weights, rest_model, alone_model = learn_weights(steps, background, wind, learn)
        steps = less(steps, weights.windage * wind)
        rest = alone = condition(alone_model, steps)
        if weights.background:
            rest = condition(rest_model, less(steps, weights.background * background).select(np.isfinite(background)))
        return cls(weights, rest, alone, layers)

    def given(self, steps: DrifterSteps) -> "LayeredField":
        """Condition on some of the record's steps alone, and keep the weights and the learned scales."""
        steps = less(steps, self.windage(Sites(steps.sites)))
        rest = alone = self.alone.given(steps)
        background = self.background(Sites(steps.sites))
        if np.isfinite(background).any():
            rest = self.rest.given(less(steps, self.weights.background * background).select(np.isfinite(background)))
        return LayeredField(self.weights, rest, alone, self.layers)

    def with_layers(self, layers: Mapping[str, Layer]) -> "LayeredField":
        """Put other layers in place of its own. One that is left out is not used."""
        return LayeredField(self.weights, self.rest if "background" in layers else self.alone, self.alone, layers)

    def without_background(self) -> "LayeredField":
        """Give the estimate that is made where the background is not known."""
        return LayeredField(self.weights, self.alone, self.alone, self.layers)

    def background(self, sites: Sites) -> np.ndarray:
        """Give the background u + i v `[N]` before it is weighted. It is NaN where it is not known, or not used."""
        return np.full(len(sites), np.nan) if self.rest is self.alone else self.layers["background"].at(sites)

    def windage(self, sites: Sites) -> np.ndarray:
        """Give the velocity u + i v `[N]` that the wind adds to a drifter's. It is NaN where the wind is not known."""
        return self.weights.windage * (self.layers["wind"].at(sites) if "wind" in self.layers else np.zeros(len(sites)))

    def predict(self, sites: Sites, progress: Progress = silent) -> Prediction:
        """Predict the current. Its covariance includes the doubt about both weights."""
        background = self.background(sites)
        is_known = np.isfinite(background)
        prediction = Prediction.unknown(sites)
        done = is_known.mean() if len(sites) else 0.0
        parts = (self.rest, is_known, portion(progress, 0, done)), (self.alone, ~is_known, portion(progress, done, 1))
        for field, is_wanted, report in parts:
            if is_wanted.any():
                some, indices = _enclosing(sites, is_wanted)
                is_taken = is_wanted[indices]
                for whole, part in zip(prediction, field.predict(some, report), strict=True):
                    whole[indices[is_taken]] = part[is_taken]

        mean, covariance, unexplained, derivatives, derivative_variance = prediction
        known = components(background[is_known])
        mean[is_known] += self.weights.background * known
        # Near the tracks the bands make up for a wrong weight. They cannot do so for a wrong windage.
        doubt = self.weights.background_std**2 * unexplained[is_known]
        covariance[is_known] += doubt[:, None, None] * known[:, :, None] * known[:, None]
        if sites.values > 2 and is_known[: sites.on_grid].any():
            of_background = self._background_derivatives(sites)[is_known]
            derivatives[is_known] += self.weights.background * of_background
            derivative_variance[is_known] += doubt[:, None] * of_background**2
        covariance += (self.weights.windage_std * self.weights.wind_speed) ** 2 * np.eye(2)
        unexplained[is_known] *= min(float(self.rest.model.variance.sum() / self.alone.model.variance.sum()), 1)
        return prediction

    def predict_steps(self, steps: DrifterSteps) -> tuple[np.ndarray, np.ndarray]:
        """Predict the mean and the variance `[S, 2]` of other steps of the record, with their windage and noise."""
        sites = Sites(steps.sites)
        background = self.background(sites)
        mean, variance = np.empty((2, len(steps), 2))
        for field, is_wanted in ((self.rest, np.isfinite(background)), (self.alone, np.isnan(background))):
            if is_wanted.any():
                mean[is_wanted], variance[is_wanted] = field.predict_steps(steps.select(is_wanted))
        return mean + components(self.weights.background * np.nan_to_num(background) + self.windage(sites)), variance

    def describe(self) -> Description:
        """Give the model of what the layers leave, as summary.json holds it."""
        return self.rest.describe()

    def _background_derivatives(self, sites: Sites) -> np.ndarray:
        """The readouts `[N, F]` of the background, before it is weighted. They are NaN off the grid."""

        def velocities(places: np.ndarray) -> np.ndarray:
            values = self.background(Sites(np.empty((0, 4)), (places, sites.times))).reshape(-1, len(places)).T
            return np.stack([values.real, values.imag], axis=1)

        on_grid = read_off(velocities, sites.places, sites.readouts, _DIFFERENCE * float(self.rest.model.length.min()))
        off_grid = np.full((len(sites.scattered), sites.values - 2), np.nan)
        return np.concatenate([*on_grid.transpose(2, 0, 1), off_grid])


def _enclosing(sites: Sites, is_wanted: np.ndarray) -> tuple[Sites, np.ndarray]:
    """The wanted scattered sites and the smallest grid that holds the others, with their indices among all."""
    on_grid = is_wanted[: sites.on_grid].reshape(len(sites.times), len(sites.places))
    times, places = np.flatnonzero(on_grid.any(axis=1)), np.flatnonzero(on_grid.any(axis=0))
    return sites.take(times, places, np.flatnonzero(is_wanted[sites.on_grid :]))
