"""From a fit and a user's settings to a forecast."""

import math
from datetime import timedelta

import numpy as np

from lagtorch.drifters import land
from lagtorch.drifters.fit import Query
from lagtorch.drifters.forecast.areas import FEWEST_MEMBERS, centre
from lagtorch.drifters.forecast.draws import MOST_MEMBERS
from lagtorch.drifters.forecast.members import Ensemble, carry
from lagtorch.drifters.forecast.result import Forecast, duration_text
from lagtorch.drifters.forecast.starts import Starts
from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.io.read import Source
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.drifters.paths import Shore
from lagtorch.drifters.settings import Duration, in_time_unit
from lagtorch.errors import LagtorchError, require_count, require_flag
from lagtorch.parallel import Progress

_EVERY = 6 * 3600.0
_TIMES_WITHOUT_UNIT = 12
_MOST_PLACES = 30_000_000  # times x starts x members
_UNKNOWN = 0.8  # the unexplained share of the flow's variance at which the tracks say nothing, as on the charts
_WITHOUT = {
    "background": "Some members left the background's area. They went on in the flow of the tracks alone.",
    "wind": "Some members left the wind's area, and went on without windage. Give a wider wind=.",
}


def choose_leads(lead: Duration, every: Duration, fixes: Fixes) -> np.ndarray:
    """List 0, the multiples of `every`, and the `lead`, in the time unit of the fixes. They fall if it is negative."""
    direction = 1
    if isinstance(lead, str) and lead.strip().startswith("-"):
        direction, lead = -1, lead.strip()[1:]
    elif isinstance(lead, timedelta | int | float) and lead < lead * 0:  # type: ignore[operator]
        direction, lead = -1, -lead
    reach = in_time_unit("lead", lead, fixes)
    if reach is None:
        raise LagtorchError("lead is missing: give a time such as 72h, or -72h to go backwards.")
    interval = in_time_unit("every", every, fixes) or (_EVERY if fixes.time_unit else reach / _TIMES_WITHOUT_UNIT)
    count = math.ceil(reach / interval * (1 - 1e-9))
    if count > _MOST_PLACES // MOST_MEMBERS:
        raise LagtorchError(f"That lead has {count:,} written times. Raise every, as in every=1d.")
    return direction * np.append(interval * np.arange(count), reach)


def _choose_ensemble(record: DrifterRecord, members: int, seed: int, shore: bool, notes: list[str]) -> Ensemble:
    """Check the settings of the ensemble, and find the shore."""
    require_count("members", members, FEWEST_MEMBERS)
    require_count("seed", seed, minimum=0)
    require_flag("shore", shore)
    if members > MOST_MEMBERS:
        raise LagtorchError(f"members may be at most {MOST_MEMBERS:,}, not {members:,}.")
    is_land: Shore | None = None
    if shore and record.fixes.geographic:
        if reason := land.why_no_land(*(record.fixes.table[axis].to_numpy() for axis in "xy")):
            notes.append(f"No member stops at the shore. {reason}")
        else:
            is_land = lambda places: land.is_land(*record.plane.unproject(places))  # noqa: E731
    return Ensemble(members, seed, is_land)


def run_forecast(
    query: Query,
    start: Source | None,
    leads: np.ndarray,
    members: int,
    seed: int,
    shore: bool,
    cuts: int,
    progress: Progress,
) -> Forecast:
    """Carry the members, and note what a reader should know of the result. See `Assimilation.forecast`."""
    record = query.record
    notes: list[str] = []
    require_count("cuts", cuts, minimum=0)
    ensemble = _choose_ensemble(record, members, seed, shore, notes)
    starts = Starts.at_last_fixes(record) if start is None else Starts.at_points(record, query.read(start), query.ids)
    if len(leads) * len(starts) * ensemble.members > _MOST_PLACES:
        raise LagtorchError(
            f"{len(starts):,} starts with {ensemble.members:,} members at {len(leads):,} times are over "
            f"{_MOST_PLACES:,} places. Raise every, lower members, or split the starts."
        )
    field = _for_these_times(query.field, record, starts.time[:, None] + leads[[0, -1]], notes)
    starts, moved = starts.afloat(ensemble.is_land)
    if moved.any():
        notes.append(
            f"{np.count_nonzero(moved):,} start(s) lay on land, and were moved to the nearest water, at most "
            f"{moved.max() / 1e3:.1f} km away."
        )
    if record.fixes.dated and abs(leads[-1]) < min(1000, record.steps.median_span):
        notes.append(f"The lead is only {abs(leads[-1]):g} seconds. Hours are written as in lead=72h.")
    drift, missed = carry(record, field, starts, leads, ensemble, progress)
    notes += [_WITHOUT[name] for name in sorted(missed)]
    best = _best_guess(drift.places, ensemble.is_land)
    times = starts.time + leads[:, None]
    sites = np.column_stack([best.reshape(-1, 2), times.ravel(), np.zeros(times.size)])
    unexplained = field.alone.std_factors(Sites(sites))[2].reshape(times.shape)
    warnings = _beyond_the_tracks(unexplained, leads, record.fixes, has_background=field.rest is not field.alone)

    def refit(steps: DrifterSteps) -> LayeredField:
        return query.on_record.given(steps).with_layers({name: query.on_record.layers[name] for name in field.layers})

    return Forecast(record, refit, starts, leads, ensemble, cuts, drift, best, unexplained, warnings, notes)


def _for_these_times(field: LayeredField, record: DrifterRecord, times: np.ndarray, notes: list[str]) -> LayeredField:
    """Keep the layers that have a weight and a grid, and refuse those that do not reach these times."""
    weights = {"background": field.weights.background, "wind": field.weights.windage}
    layers = {}
    for name in sorted(record.layers.keys() - field.layers.keys()):
        notes.append(f"The {name} is left out, because of {name}=none.")
    for name, layer in field.layers.items():
        advice = f"Give {name}= with files that do, or {name}=none to go without it."
        if not weights[name]:
            notes.append(f"The {name} is not used, because the fit found that it does not help.")
        elif layer.field is None and name == "background":
            notes.append("The fit's background has no grid, so the forecast goes without. Give one with background=.")
        elif layer.field is None:
            raise LagtorchError(f"The fit has a windage, but no files hold the wind for the forecast. {advice}")
        elif times.min() < layer.field.period[0] or times.max() > layer.field.period[1]:
            first, last = map(record.fixes.given.written, (times.min(), times.max()))
            raise LagtorchError(
                f"The {name} does not reach from {first} to {last}: it holds {layer.field.extent()}.\n{advice}"
            )
        else:
            layers[name] = layer
            notes.append(f"The {name} is that of {layer.field.source}.")
    return field.with_layers(layers)


def _best_guess(places: np.ndarray, is_land: Shore | None) -> np.ndarray:
    """The centre `[T, P, 2]` of each cloud or, if that is on land, the member that is nearest to it."""
    best = np.stack([centre(clouds) for clouds in places])
    if is_land is not None:
        for index in zip(*np.nonzero(is_land(best.reshape(-1, 2)).reshape(best.shape[:2])), strict=True):
            best[index] = places[index][np.linalg.norm(places[index] - best[index], axis=1).argmin()]
    return best


def _beyond_the_tracks(unexplained: np.ndarray, leads: np.ndarray, fixes: Fixes, has_background: bool) -> list[str]:
    """Warn of the starts on whose way `[T, P]` the tracks cease to explain the flow."""
    is_unknown = unexplained >= _UNKNOWN
    is_lost = is_unknown.max(axis=0)
    if not is_lost.any():
        return []
    usual = np.quantile(np.abs(leads)[is_unknown.argmax(axis=0)[is_lost]], 0.5, method="lower")
    since = f"after {duration_text(usual, fixes)}" if usual else "from the start"
    which = f" for {is_lost.sum():,} of the {len(is_lost):,} starts" if len(is_lost) > 1 else ""
    basis = "rests on the background" if has_background else "shows little more than how far things usually drift"
    return [
        f"The lead is beyond what the tracks can tell{which}. They explain under a fifth of the flow's variance on the "
        f"way, {'typically ' if is_lost.sum() > 1 else ''}{since}. From there on, the forecast {basis}."
    ]
