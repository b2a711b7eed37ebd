"""Columns that tell which water a drifter follows: whether it has lost its drogue, or dives between its fixes."""

import re

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.columns.times import time_column
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.times import read_times
from lagtorch.errors import LagtorchError


def is_cycle_number(name: str) -> bool:
    """Whether a name is that of the counter of a profiling float's dives."""
    return "".join(names.words(name)) in ("cyclenumber", "cyclenum", "cycleno", "cycle")


def note_dives(table: TrackTable) -> None:
    """Say so if the fixes are those of a profiling float."""
    is_argo = re.search(r"\bargo\b", table.file_attributes.get("Conventions", ""), re.IGNORECASE)
    if is_argo or any(map(is_cycle_number, table.header)):
        table.notes.append(
            "These seem to be the cycles of a profiling float, such as Argo's. It drifts at depth between its fixes, "
            "so its steps mix the currents of the surface and the deep."
        )


def after_drogue_loss(table: TrackTable, ids: np.ndarray | None, options: ReadOptions) -> np.ndarray:
    """Mark the fixes after the date at which their drogue was lost, if `columns.flag` names that date.

    A drifter without its drogue still follows the surface, so by default its fixes stay, with a note.
    """
    is_later = np.zeros(len(table.cells), dtype=bool)
    chosen = table.lookup(str(options.columns.get("flag", ""))) or []
    for name in filter(names.is_drogue_date, table.cells):
        if not table.sample(name):
            continue
        if name not in chosen:
            table.notes.append(
                f"{name!r} dates the loss of a drogue, after which a drifter slips with the wind. Later fixes were "
                f"kept. To drop them, set {names.setting('columns.flag', name)}."
            )
            continue
        lost, lost_units = read_times(table.column(name), options, Units())
        column, delay = time_column(table, options)
        time, units = read_times(column, options, Units())
        if str(lost_units) != str(units) or lost_units.calendar != units.calendar:
            raise LagtorchError(f"{table.name}: {name!r} and {column.name!r} are not times of one kind.")
        # The date may stand on only one row of its track.
        lost = pd.Series(lost).groupby(np.zeros(len(lost)) if ids is None else ids).transform("min").to_numpy()
        is_later |= time - delay > lost + lost_units.seconds_after(units, table.name)
        table.notes.append(f"Fixes after {name!r} were dropped, as their drifter had lost its drogue.")
    return is_later
