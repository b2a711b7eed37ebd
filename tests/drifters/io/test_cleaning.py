import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagtorch.errors import LagtorchError
from tests.drifters.io.samples import METRES_PER_DEGREE, kept, northward, read

DRIFT = [0.2] * 200


def test_every_faulty_row_is_counted_under_its_reason():
    track = northward(DRIFT).astype({"lon": object})
    track.loc[3, "time"] = pd.NaT
    track.loc[[5, 6, 7, 8], "lon"] = [np.nan, -999, 9.96921e36, 999.999]
    track.loc[9, ["lon", "lat"]] = 0
    track.loc[10, "lat"] = 91.5
    track.loc[11, "lon"] = "1O.0"
    track.loc[12, "id"] = None
    fixes = read(pd.concat([track, track[20:23], northward([], name="alone")]))
    assert fixes.dropped == {
        "missing_time": 1,
        "missing_position": 5,
        "out_of_range": 1,
        "unreadable": 1,
        "missing_id": 1,
        "repeated_time": 3,
        "single_fix": 1,
    }
    assert kept(fixes) == [0, 1, 2, 4, *range(13, 201)]


@pytest.mark.parametrize("error", [-0.002, 0.002])
def test_of_two_fixes_at_one_time_the_one_on_the_track_is_kept(error):
    track = northward(DRIFT)
    fixes = read(pd.concat([track[50:51].assign(lon=10 + error), track]))
    assert (fixes.table["x"] == 10).all() and fixes.dropped == {"repeated_time": 1}


@pytest.mark.parametrize("stray", [[0], [1], [50], [199], [200], [50, 51, 52], [50, 52], [50, 52, 54], [0, 1]])
def test_stray_fixes_go_and_their_neighbours_stay(stray):
    track = northward(DRIFT)
    track.loc[stray, "lon"] += 1
    fixes = read(track)
    assert kept(fixes) == [index for index in range(201) if index not in stray]
    assert fixes.dropped == {"impossible_speed": len(stray)}
    assert fixes.table["leg"].nunique() == 1


def test_a_stray_after_a_long_gap_is_found():
    track = northward([0.01] * 200).drop(range(50, 150))
    track.loc[150, "lon"] += 0.5
    assert kept(read(track)) == [*range(50), *range(151, 201)]


def test_time_on_the_quay_on_deck_and_ashore_is_dropped():
    quay, voyage, ashore = [0] * 100, [1.5, 5, 5, 5, 0.1, 0.1, 2, 1], [0] * 100
    fixes = read(northward(quay + voyage + DRIFT + ashore))
    assert kept(fixes) == list(range(108, 307))  # the fix before the beach lies within the radius of the halt
    assert set(fixes.dropped) == {"stationary", "on_deck"}


def test_a_ship_on_station_is_still_on_deck():
    assert kept(read(northward([5] * 3 + [0.1] * 12 + [5] * 3 + DRIFT))) == list(range(18, 219))


def test_a_ride_is_found_among_fixes_a_second_apart():
    track = northward([5] * 300 + [0.2] * 2000, step=1)
    assert kept(read(track), step=1) == list(range(300, 2301))


@pytest.mark.parametrize(("ride", "dropped"), [([50], {}), ([5] * 4, {"on_deck": 3})])
def test_a_track_is_cut_where_the_drifter_was_moved(ride, dropped):
    fixes = read(northward(DRIFT + ride + DRIFT))
    assert fixes.table["leg"].tolist() == [0] * 201 + [1] * 201
    assert fixes.dropped == dropped


def test_a_few_fixes_in_another_sea_are_dropped_but_a_second_fleet_is_not():
    fleet = northward(DRIFT)
    assert read(pd.concat([fleet, northward([0.2] * 2, name="b", lat=39)])).dropped == {"far_away": 3}
    assert read(pd.concat([fleet, northward([0.2] * 50, name="b", lat=39)])).dropped == {}


def circling(radius, period, centre):
    track = northward(DRIFT)
    angle = 2 * np.pi * np.arange(len(track)) * 600 / period
    x, y = centre + radius * np.cos(angle), radius * np.sin(angle)
    return track.assign(lon=np.degrees(np.arctan2(y, x)), lat=90 - np.hypot(x, y) / METRES_PER_DEGREE)


JITTER = np.random.default_rng(0).normal(0, 3, 2001) / METRES_PER_DEGREE
SOUND = {
    "a jet": northward(DRIFT + [2.5] * 50 + DRIFT),
    "a slow flow": northward([0.001] * 400),
    "ice that halts for a day": northward(DRIFT + [0] * 150 + DRIFT),
    "an inertial circle round the pole": circling(2000, 12 * 3600, centre=0),
    "straight over the pole": northward(DRIFT).assign(
        lon=[0] * 100 + [180] * 101, lat=90 - np.abs(np.arange(201) - 100) * 0.001
    ),
    "across the date line": northward(DRIFT).assign(lon=(179.9 + 0.001 * np.arange(201) + 180) % 360 - 180),
    "jitter at one fix a second": northward([0.2] * 2000, step=1).pipe(lambda t: t.assign(lat=t["lat"] + JITTER)),
    "through 0° E, 0° N": northward(DRIFT, lon=0, lat=0),
}


@pytest.mark.parametrize("case", SOUND)
def test_real_motion_is_left_alone(case):
    fixes = read(SOUND[case])
    assert fixes.dropped == {} and fixes.table["leg"].nunique() == 1
    assert fixes.table["x"].between(-180, 180, inclusive="left").all()


def test_tracks_wrapped_on_the_periodic_square_survive():
    steps = np.random.default_rng(1).normal(0.3, 0.2, (2, 500))
    x, y = np.cumsum(steps, axis=1) % (2 * np.pi)
    fixes = read(pd.DataFrame({"t": np.arange(500) * 0.01, "x": x, "y": y}))
    assert fixes.dropped == {} and fixes.table["leg"].nunique() == 1
    np.testing.assert_array_equal(fixes.table["x"], x)


def test_max_speed_applies_in_the_files_own_units():
    track = pd.DataFrame({"t": range(9), "x": [0, 1, 2, 3, 40, 5, 6, 7, 8], "y": 0})
    assert read(track).dropped == {}
    assert read(track, max_speed=2).dropped == {"impossible_speed": 1}


def test_a_fast_record_is_refused_until_the_limit_is_raised_or_cleaning_is_off():
    balloon = northward([20] * 30)
    with pytest.raises(LagtorchError, match="median is 20.*max_speed"):
        read(balloon)
    assert read(balloon, max_speed=50).dropped == read(balloon, clean=False).dropped == {}


def test_drifters_without_an_id_column_are_not_merged():
    both = pd.concat([northward(DRIFT), northward(DRIFT, lon=10.001)]).drop(columns="id")
    with pytest.raises(LagtorchError, match="several places at once.*columns.id"):
        read(both)


def test_a_row_number_taken_for_the_id_is_refused_until_settled():
    track = northward(DRIFT).assign(id=range(201))
    with pytest.raises(LagtorchError, match="201 single_fix.*columns.id=file"):
        read(track)
    assert len(read(track, columns={"id": "file"}).table) == 201


STRETCHES = st.lists(st.tuples(st.sampled_from([0, 0.1, -0.3, 1.5, 6, -80, 80]), st.integers(1, 90)), max_size=5)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(STRETCHES, STRETCHES)
def test_cleaning_accounts_for_every_row_ignores_their_order_and_is_final(first, second):
    tracks = [
        northward([v for speed, count in stretches for v in [speed] * (count if abs(speed) < 5 else count % 4)] + DRIFT)
        for stretches in (first, second)
    ]
    given_rows = pd.concat([tracks[0], tracks[1].assign(id="b"), tracks[0][::7]])
    fixes = read(given_rows)
    assert len(fixes.table) + sum(fixes.dropped.values()) == len(given_rows)
    steps = fixes.table.groupby("leg")[["time", "y"]].diff().dropna()
    assert (steps["y"].abs() * METRES_PER_DEGREE <= 3 * steps["time"] + 31).all()
    pd.testing.assert_frame_equal(read(given_rows.sample(frac=1, random_state=0)).table, fixes.table)
    assert read(fixes.to_frame()).dropped == {}
