"""A user's fixes, made ready for estimation: in a plane, cut at gaps, and joined into steps."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.model.field import Field
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.learned.likelihood import learn_model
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
        return cls(fixes, settings, named, list(ids), plane, paths, links, steps)

    def estimate(self, hidden: np.ndarray | None = None) -> Field:
        """Estimate the field from all tracks but those with the numbers `hidden`. Nothing is learned from those."""
        numbers = np.setdiff1d(np.arange(len(self.ids)), [] if hidden is None else hidden)
        if self.named:
            return PeriodicField(self.named, self.named.tracks(self.paths, self.links, numbers))
        steps = self.steps.select(np.isin(self.steps.track, numbers))
        threads = Runtime("cpu", threads=self.settings.threads).threads
        model = learn_model(steps, self.plane.expected_frequencies, threads)
        return LearnedField(model, steps, self.settings.estimate == "filter", threads, self.plane.least_error)

    def hold_out(self, seed: int) -> HeldOut:
        """Estimate the field without some of the tracks, which `seed` chooses, and predict those."""
        return hold_out(
            self.steps,
            self.settings.holdout,
            seed,
            lambda hidden, steps: self.estimate(hidden).predict_steps(steps),
            period=math.tau if self.named else None,
        )
