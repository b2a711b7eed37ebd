"""What summary.json says of the background and the wind."""

import math
from typing import TypedDict

import numpy as np

from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.layered.inputs import Layer
from lagtorch.drifters.model.sites import Sites

_USUAL_WEIGHTS = (0.1, 5.0)
_GREATEST_WINDAGE = 0.1


class LayerSummary(TypedDict):
    """Where a layer came from, and whether the estimate uses it."""

    source: str
    variables: list[str]
    used: bool


class BackgroundSummary(LayerSummary):
    """The weight, and the errors by which it was kept or rejected."""

    weight: float
    weight_std: float
    rmse_with: float
    rmse_without: float


class WindSummary(LayerSummary):
    """The windage. The direction is None if the wind is not used."""

    share: float
    share_std: float
    degrees_right: float | None
    degrees_std: float | None


def describe_background(field: LayeredField) -> BackgroundSummary | None:
    """Describe the background, if one was given."""
    if "background" not in field.layers:
        return None
    weights = field.weights
    return BackgroundSummary(
        **_origin(field.layers["background"], bool(weights.background)),
        weight=weights.background,
        weight_std=weights.background_std,
        rmse_with=weights.rmse_with,
        rmse_without=weights.rmse_without,
    )


def describe_wind(field: LayeredField) -> WindSummary | None:
    """Describe the wind, if one was given."""
    if "wind" not in field.layers:
        return None
    windage = field.weights.windage
    return WindSummary(
        **_origin(field.layers["wind"], bool(windage)),
        share=abs(windage),
        share_std=field.weights.windage_std,
        degrees_right=-float(np.angle(windage, deg=True)) if windage else None,
        degrees_std=math.degrees(field.weights.windage_std / abs(windage)) if windage else None,
    )


def verdicts(background: BackgroundSummary | None, wind: WindSummary | None) -> list[str]:
    """Say in a sentence for each layer what was decided."""
    lines = []
    if background:
        errors = f"{background['rmse_with']:#.3g} with it and {background['rmse_without']:#.3g} without"
        if background["used"]:
            decision = f"has the weight {background['weight']:.2f} ± {background['weight_std']:.2f}"
        else:
            decision = "is not used, because it does not clearly help"
        lines.append(f"The background {decision}. Tracks left out one at a time had the error {errors}.")
    if wind and wind["degrees_right"] is not None:
        side = "right" if wind["degrees_right"] >= 0 else "left"
        lines.append(
            f"The drifters move through the water at {wind['share']:.2%} ± {wind['share_std']:.2%} of the wind, "
            f"{abs(wind['degrees_right']):.0f}° ± {wind['degrees_std']:.0f}° to its {side}. That is no part of u and v."
        )
    elif wind:
        lines.append(f"The wind is not used, because the windage cannot be told from 0 ± {wind['share_std']:.2%}.")
    return lines


def cautions(field: LayeredField, sites: Sites, is_water: np.ndarray | bool) -> list[str]:
    """Note odd weights, and where the background is missing among the sites. `is_water` `[P]` is of their grid."""
    weights = field.weights
    notes = []
    if weights.background and not _USUAL_WEIGHTS[0] < weights.background < _USUAL_WEIGHTS[1]:
        notes.append("The background's weight is far from 1. Check its unit, and the order and signs of u and v.")
    if abs(weights.windage) > _GREATEST_WINDAGE or weights.downwind < 0:
        notes.append("The windage is odd. Check the wind's unit, and that u and v say where it blows to.")
    if not weights.background:
        return notes
    is_missing = np.isnan(field.background(sites))
    on_grid = is_missing[: sites.on_grid].reshape(len(sites.times), -1)[:, is_water]
    if field.layers["background"].field is None:
        notes.append("The columns give no background on the grid, so velocity.nc and the charts are made without it.")
    elif on_grid.any():
        share = max(on_grid.mean(), 0.01)
        notes.append(f"The background misses about {share:.0%} of the written field, which is estimated without it.")
    if count := is_missing[sites.on_grid :].sum():
        notes.append(f"{count:,} of the points have no background, and are estimated without it.")
    return notes


def _origin(layer: Layer, used: bool) -> LayerSummary:
    if layer.field is None:
        return LayerSummary(source="columns", variables=[f"{layer.name}_u", f"{layer.name}_v"], used=used)
    return LayerSummary(source=layer.field.source, variables=list(layer.field.variables), used=used)
