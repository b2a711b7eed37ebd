"""Rows on their way through the checks, with a count of those that fell out."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lagtorch.drifters.io.cleaning.motion import on_sphere
from lagtorch.drifters.io.fixes import Units


@dataclass
class Sieve:
    """Rows with `id`, `time`, `x` and `y`, from which the checks drop some.

    Attributes:
        rows: Those that are left. Their index keeps the order that they had in the files.
        units: What their numbers mean.
        label: What messages call the input.
        dropped: How many fell out, by reason.
        notes: What the user should know.
    """

    rows: pd.DataFrame
    units: Units
    label: str
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def drop(self, mask: np.ndarray | pd.Series, reason: str) -> None:
        mask = np.asarray(mask)
        if mask.any():
            self.dropped[reason] += int(mask.sum())
            self.rows = self.rows[~mask]

    def places(self) -> np.ndarray:
        """Return Cartesian positions `[rows, 2 or 3]`, in which neither the date line nor the pole is special."""
        x = self.rows["x"].to_numpy()
        y = self.rows["y"].to_numpy()
        return on_sphere(x, y) if self.units.geographic else np.stack([x, y], axis=-1)

    def sort(self) -> None:
        """Number the tracks, and sort by track and time. Position breaks ties, so the files' order plays no part."""
        track = pd.factorize(self.rows["id"], sort=True)[0]
        order = np.lexsort((self.rows["y"], self.rows["x"], self.rows["time"], track))
        self.rows = self.rows.assign(track=track, leg=track).iloc[order]
