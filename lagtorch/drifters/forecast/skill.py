"""How well the forecasts would have done on the user's own record, from earlier cuts."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import shapely

from lagtorch.drifters.forecast.areas import PERCENTS, areas, centre, least_width
from lagtorch.drifters.forecast.members import Ensemble, carry
from lagtorch.drifters.forecast.starts import Starts
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.steps import DrifterSteps, segment_numbers
from lagtorch.parallel import Progress, portion

Refit = Callable[[DrifterSteps], LayeredField]  # the field that some of the steps alone would give

METHODS = {"forecast": "this forecast", "staying_put": "staying put", "going_on": "going on as before"}
HELD = tuple(f"held_{percent}" for percent in PERCENTS)

_SLACK = 0.1  # of a lead: the most that a start may lie before its cut, or a fix from the time that it verifies
_FIRST_CUT = 0.3  # the share of the steps that precede it
_FEWEST_STEPS = 10  # before a cut
_MOST_STARTS = 150  # at each cut
_MOST_LEADS = 12


def score(
    record: DrifterRecord, refit: Refit, leads: np.ndarray, ensemble: Ensemble, cuts: int, progress: Progress
) -> pd.DataFrame:
    """Forecast the record's own tracks from some cuts, and sum the cases up by lead.

    Returns:
        For each `lead` that could be verified: the counts of `cuts` and `cases`, the median miss of each of the
        METHODS, and the shares HELD. Leads and misses are in the record's units.
    """
    cases = [pd.DataFrame(columns=["lead", "cut", *METHODS, *HELD], dtype=float)]
    if len(leads := _leads_to_score(record, leads)):
        cases += _cases(record, refit, leads, ensemble, cuts, progress)
    sums = {"cuts": ("cut", "nunique"), "cases": ("cut", "size")}
    sums |= {name: (name, "median") for name in METHODS} | {name: (name, "mean") for name in HELD}
    return pd.concat(cases).groupby("lead").agg(**sums).sort_index(key=np.abs).reset_index()


def _leads_to_score(record: DrifterRecord, leads: np.ndarray) -> np.ndarray:
    """Some of the forecast's leads that the record is long enough for. They reach at least to the usual next fix."""
    sizes = np.abs(leads[1:])
    interval = record.paths.median_interval(record.links)
    sizes = sizes[(sizes >= (1 - _SLACK) * interval) & (sizes <= np.ptp(record.paths.time) / 2)]
    sizes = sizes[::-1][:: len(sizes) // (_MOST_LEADS + 1) + 1][::-1]
    return np.sign(leads[-1]) * (sizes if len(sizes) else np.array([interval]))


def _cases(
    record: DrifterRecord,
    refit: Refit,
    leads: np.ndarray,
    ensemble: Ensemble,
    cuts: int,
    progress: Progress,
) -> Iterator[pd.DataFrame]:
    """Yield a row for each start and lead that a later fix verifies."""
    steps, paths = record.steps, record.paths
    direction = np.sign(leads[0])
    # A backward forecast is the mirror image: it knows only what came later. `clock` rises along either.
    last_known = steps.end if direction > 0 else steps.start
    clock = direction * last_known
    every_fix = pd.MultiIndex.from_arrays([paths.track, paths.time])
    fixes = every_fix.get_indexer(pd.MultiIndex.from_arrays([steps.track, last_known]))
    truth = _later_places(record, fixes, leads)
    is_verified = np.isfinite(truth[..., 0])
    slack = _SLACK * np.abs(leads)
    random = np.random.default_rng(0)

    for number, cut in enumerate(_choose_cuts(clock, is_verified, np.abs(leads[-1]), slack[0], cuts)):
        # The last step of each track before the cut gives the start, and the velocity with which to go on.
        known = np.flatnonzero(clock <= cut)
        latest = pd.Series(clock[known], known).groupby(steps.track[known]).idxmax().to_numpy()
        counts = is_verified[:, latest] & (cut - clock[latest] <= slack[:, None])
        chosen = random.permutation(np.flatnonzero(counts.any(axis=0)))[:_MOST_STARTS]
        if not len(chosen):
            continue
        latest, counts = latest[chosen], counts[:, chosen]
        starts, _ = Starts.at_fixes(record, fixes[latest]).afloat(ensemble.is_land)
        report = portion(progress, number / cuts, (number + 1) / cuts)
        field = refit(steps.select(known))
        places = carry(record, field, starts, leads, ensemble, report)[0].places
        # The true places are fixes, which have errors of their own.
        places += float(field.rest.model.position_error) * random.standard_normal(places.shape)

        lead, start = np.nonzero(counts)
        clouds, true = places[lead, start], truth[lead, latest[start]]
        before = paths.position[fixes[latest[start]]]
        onwards = steps.velocity[latest[start]] * (leads[lead] * record.plane.scale_factor(before))[:, None]
        guesses = np.stack([centre(clouds), before, before + onwards])
        misses = np.linalg.norm(guesses - true, axis=-1) / record.plane.scale_factor(true)
        outlines = np.array([areas(cloud, least_width(record)) for cloud in clouds])
        held = shapely.contains_xy(outlines.T, *true.T).astype(float)
        yield pd.DataFrame(np.vstack([misses, held]).T, columns=[*METHODS, *HELD]).assign(lead=leads[lead], cut=cut)


def _later_places(record: DrifterRecord, fixes: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Where the drifters were `[T, S, 2]` at the leads after some fixes `[S]`, or NaN if no fix is near that time."""
    paths = record.paths
    segment = segment_numbers(record.links)
    places = np.full((len(leads), len(fixes), 2), np.nan)
    for number, rows in pd.Series(fixes).groupby(segment[fixes]).indices.items():
        own = slice(*np.searchsorted(segment, [number, number + 1]))
        times = paths.time[own]
        wanted = paths.time[fixes[rows]] + leads[:, None]
        after = np.searchsorted(times, wanted).clip(1, len(times) - 1)
        share = (wanted - times[after - 1]) / (times[after] - times[after - 1])
        earlier, later = paths.position[own][after - 1], paths.position[own][after]
        is_near = np.minimum(abs(wanted - times[after - 1]), abs(wanted - times[after])) <= _SLACK * abs(leads[:, None])
        is_near &= np.abs(share - 0.5) <= 0.5 + _SLACK
        places[:, rows] = np.where(is_near[..., None], earlier + share[..., None] * (later - earlier), np.nan)
    return places


def _choose_cuts(clock: np.ndarray, is_verified: np.ndarray, reach: float, slack: float, count: int) -> np.ndarray:
    """Spread the cuts over the steps that end at the times `clock` `[S]`. Each follows as many fixes as it can."""
    ends = np.sort(clock)
    earliest = ends[min(max(int(_FIRST_CUT * len(ends)), _FEWEST_STEPS), len(ends) - 1)]
    fresh = np.sort(clock[is_verified.any(axis=0)])
    candidates = fresh[(fresh >= earliest) & (fresh <= ends[-1] - reach * (1 - 1e-6))]
    cuts = []
    for group in np.array_split(np.unique(candidates), count) if count else []:
        if len(group):
            recent = np.searchsorted(fresh, group, side="right") - np.searchsorted(fresh, group - slack)
            cuts.append(group[recent >= 0.8 * recent.max()][-1])
    return np.array(cuts)
