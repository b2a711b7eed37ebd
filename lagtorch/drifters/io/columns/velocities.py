"""The columns that give a background current or a wind beside each fix."""

import numpy as np

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.fixes import VELOCITY_COLUMNS
from lagtorch.drifters.io.units import speed_factor
from lagtorch.drifters.io.values.fills import is_fill
from lagtorch.errors import LagtorchError


def velocity_name(name: str) -> str | None:
    """Say which of the VELOCITY_COLUMNS a heading such as `Wind U (knots)` is, if any."""
    plain = "_".join(names.words(name))
    return plain if plain in VELOCITY_COLUMNS else None


def velocity_columns(table: TrackTable, layers: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Read the columns of these layers that a table has. They are in m/s if they state a unit, and NaN where empty."""
    columns = {}
    for layer in layers:
        found = {plain: name for name in table.cells if (plain := velocity_name(name)) in (f"{layer}_u", f"{layer}_v")}
        if len(found) == 1:
            table.notes.append(f"{table.name} has only one of {layer}_u and {layer}_v, so it was not used.")
            continue
        for plain, name in found.items():
            column = table.column(name, is_small=True)
            garbled = column.garbled(column.numbers)
            if garbled.any():
                raise LagtorchError(
                    f"{table.name}, {table.row_word} {table.cells.index[garbled.argmax()]}: {name!r} holds "
                    f"{column.values.iloc[garbled.argmax()]!r}, which is no number. Correct it, or set {layer}=none."
                )
            factor = speed_factor(column.unit, f"{table.name}: {name!r} (which {layer}=none ignores)") or 1.0
            columns[plain] = factor * np.where(is_fill(column.numbers), np.nan, column.numbers)
    return columns
