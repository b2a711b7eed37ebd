"""A user's fixes, made ready for estimation: in a plane, cut at gaps, and joined into steps."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lagtorch.drifters.grid import Grid, axes_around, choose_times
from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.model.learned import LearnedField
from lagtorch.drifters.model.likelihood import learn_model
from lagtorch.drifters.model.periodic import NamedFlow, PeriodicField, common_clock, tracks_on_clock, unwrap
from lagtorch.drifters.model.plane import FlatPlane, LocalPlane, Plane
from lagtorch.drifters.model.skill import HeldOut, hold_out
from lagtorch.drifters.model.steps import Paths, Steps, find_links, make_steps
from lagtorch.drifters.settings import FieldSettings
from lagtorch.errors import LagtorchError
from lagtorch.runtime import Runtime


@dataclass(frozen=True)
class Record:
    fixes: Fixes
    settings: FieldSettings
    named: NamedFlow | None
    threads: int
    ids: list[str]  # of the tracks, by number
    plane: Plane
    paths: Paths
    links: np.ndarray
    steps: Steps

    @classmethod
    def of(cls, fixes: Fixes, settings: FieldSettings, named: NamedFlow | None = None) -> "Record":
        if named and (fixes.geographic or fixes.dated or {fixes.given.seconds, fixes.given.metres} - {None, 1.0}):
            raise LagtorchError(
                f"flow={named.name} lives on a periodic square in model units, and these tracks have real places, "
                "dates or units.\nLeave out flow to learn a model from them."
            )
        table = fixes.table
        x, y, time = (np.array(table[name], float) for name in ("x", "y", "time"))
        plane = LocalPlane.around(x, y) if fixes.geographic else FlatPlane()
        track, ids = pd.factorize(table["id"])
        paths = Paths(track, table["leg"].to_numpy(), time, plane.project(x, y))
        paths = unwrap(paths) if named else paths
        links = find_links(paths, settings.duration("max_gap", fixes))
        steps = make_steps(paths, links, settings.duration("min_step", fixes))
        steps = replace(steps, velocity=steps.velocity / plane.stretch(steps.position)[:, None])
        threads = Runtime("cpu", threads=settings.threads).threads
        return cls(fixes, settings, named, threads, list(ids), plane, paths, links, steps)

    def grid(self) -> Grid:
        side = self.settings.grid
        usual = float(np.median(self.paths.intervals()[self.links]))
        times = choose_times(self.fixes, usual, self.settings.duration("time_step", self.fixes), side)
        if self.named:
            line = np.arange(side) * math.tau / side
            return Grid(times, line, line)
        return Grid(times, *axes_around(self.paths.position, side))

    def estimate(self, hidden: np.ndarray | None = None) -> LearnedField | PeriodicField:
        """The field from all tracks but those with the numbers `hidden`. Whatever it learns, it learns without them."""
        numbers = np.setdiff1d(np.arange(len(self.ids)), [] if hidden is None else hidden)
        if self.named:
            clock = common_clock(self.paths, self.links)
            return PeriodicField(self.named, tracks_on_clock(self.paths, self.links, clock, numbers, self.named.noise))
        steps = self.steps.select(np.isin(self.steps.track, numbers))
        frequency = self.plane.inertial_frequency if isinstance(self.plane, LocalPlane) else None
        model = learn_model(steps, frequency, self.threads)
        return LearnedField(model, steps, self.settings.estimate == "filter", self.threads)

    def hold_out(self, seed: int) -> HeldOut:
        return hold_out(
            self.steps,
            self.settings.holdout,
            seed,
            lambda hidden, steps: self.estimate(hidden).predict_steps(steps),
            period=math.tau if self.named else None,
        )
