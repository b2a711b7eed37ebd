"""A user's fixes, made ready for estimation: in a plane, cut at gaps, and joined into steps."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.land import RESOLUTION, is_land, why_no_land
from lagtorch.drifters.model.field import Field
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.layered.inputs import Layer, read_layers
from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.coast import Waters
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.learned.likelihood import learn_coast, learn_model
from lagtorch.drifters.model.periodic.field import NamedFlow, PeriodicField
from lagtorch.drifters.model.periodic.tracks import unwrap
from lagtorch.drifters.model.plane import LocalPlane, Plane
from lagtorch.drifters.model.skill import HeldOut, hold_out
from lagtorch.drifters.model.steps import DrifterSteps, Paths, find_links
from lagtorch.drifters.model.thinning import make_steps
from lagtorch.drifters.settings import FieldSettings, in_time_unit
from lagtorch.errors import LagtorchError
from lagtorch.runtime import Runtime


@dataclass(frozen=True)
class DrifterRecord:
    """The tracks in the form that estimates are made from, with the settings of those estimates."""

    fixes: Fixes
    settings: FieldSettings
    named: NamedFlow | None  # None if the model is learned
    ids: list[str]  # of the tracks, by number
    plane: Plane
    paths: Paths
    links: np.ndarray  # [N - 1] whether each fix is joined to the next
    steps: DrifterSteps
    layers: dict[str, Layer] = field(default_factory=dict)  # the background and the wind, as far as they are given

    @classmethod
    def of(cls, fixes: Fixes, settings: FieldSettings, named: NamedFlow | None = None) -> "DrifterRecord":
        """Project the fixes, and join them into steps."""
        if named and (fixes.geographic or fixes.dated or {fixes.given.seconds, fixes.given.metres} - {None, 1.0}):
            raise LagtorchError(
                f"flow={named.name} lives on a periodic square in model units, and these tracks have real places, "
                "dates or units.\nLeave out flow to learn a model from them."
            )
        table = fixes.table
        x, y, time = (np.array(table[name], float) for name in ("x", "y", "time"))
        plane = LocalPlane(x, y) if fixes.geographic else Plane()
        track, ids = pd.factorize(table["id"])
        paths = Paths(track, table["leg"].to_numpy(), time, plane.project(x, y))
        paths = unwrap(paths) if named else paths
        links = find_links(paths, in_time_unit("max_gap", settings.max_gap, fixes))
        steps = make_steps(paths, links, in_time_unit("min_step", settings.min_step, fixes), plane.expected_frequencies)
        steps = replace(steps, velocity=steps.velocity / plane.scale_factor(steps.position)[:, None])
        notes = list(fixes.notes)
        layers = read_layers(fixes, settings, plane, paths, steps, notes)
        if "wind" in layers:
            steps = steps.select(np.isfinite(layers["wind"].over(steps)))
        return cls(replace(fixes, notes=notes), settings, named, list(ids), plane, paths, links, steps, layers)

    def estimate(self, hidden: np.ndarray | None = None) -> Field:
        """Estimate the field from all tracks but those with the numbers `hidden`. Nothing is learned from those."""
        numbers = np.setdiff1d(np.arange(len(self.ids)), [] if hidden is None else hidden)
        if self.named:
            return PeriodicField(self.named, self.named.tracks(self.paths, self.links, numbers))
        steps = self.steps.select(np.isin(self.steps.track, numbers))
        if self.layers:
            return LayeredField.fit(steps, self.layers, self._learn, self._condition)
        return self._condition(self._learn(steps), steps)

    def hold_out(self, seed: int) -> HeldOut:
        """Estimate the field without some of the tracks, which `seed` chooses, and predict those."""
        without = {}

        def predict(hidden: np.ndarray, steps: DrifterSteps) -> tuple[np.ndarray, np.ndarray | None]:
            estimate = self.estimate(hidden)
            if isinstance(estimate, LayeredField):
                for name in self.layers:
                    without[name] = self._without(name, estimate, hidden).predict_steps(steps)[0]
            return estimate.predict_steps(steps)

        held_out = hold_out(self.steps, self.settings.holdout, seed, predict, period=math.tau if self.named else None)
        return replace(held_out, without=without)

    def _without(self, name: str, estimate: LayeredField, hidden: np.ndarray) -> Field:
        """The estimate that would have been made if this layer had not been given."""
        if name == "background":
            return estimate.without_background()
        return replace(self, layers={key: layer for key, layer in self.layers.items() if key != name}).estimate(hidden)

    @property
    def _threads(self) -> int:
        return Runtime("cpu", threads=self.settings.threads).threads

    def _learn(self, steps: DrifterSteps) -> BandModel:
        return learn_model(steps, self.plane.expected_frequencies, self._threads)

    def _condition(self, model: BandModel, steps: DrifterSteps) -> LearnedField:
        coast = None
        if self.settings.coast and self.fixes.geographic and not why_no_land(*self.plane.unproject(steps.position)):
            waters = Waters(lambda places: is_land(*self.plane.unproject(places)), steps.position, RESOLUTION)
            coast = learn_coast(model, steps, waters)
        causal = self.settings.estimate == "filter"
        return LearnedField(model, steps, causal, self._threads, self.plane.least_error, coast)
