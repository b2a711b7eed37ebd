import numpy as np
import pyproj
import pytest

from lagtorch.drifters.model.plane import LocalPlane, to_compass
from lagtorch.drifters.model.skill import HeldOut, baselines, hold_out
from lagtorch.drifters.model.steps import DrifterSteps, Paths, find_links
from lagtorch.drifters.model.thinning import make_steps
from lagtorch.drifters.model.turning import find_turning
from lagtorch.errors import LagtorchError
from tests.drifters.model.drifting import scattered_steps


def paths_of(*times, legs=None):
    """Tracks that move along x at speed 2."""
    track, time = np.repeat(np.arange(len(times)), list(map(len, times))), np.concatenate(times).astype(float)
    return Paths(track, track if legs is None else np.array(legs), time, np.column_stack([2 * time, track]))


def test_no_step_crosses_a_gap_a_leg_or_a_track():
    paths = paths_of([0, 1, 2, 4, 40, 41], [42, 43, 44, 45], legs=[0] * 6 + [1, 1, 2, 2])
    steps = make_steps(paths, find_links(paths))
    assert list(zip(steps.start, steps.end, strict=True)) == [(0, 1), (1, 2), (2, 4), (40, 41), (42, 43), (44, 45)]
    np.testing.assert_allclose(steps.velocity, [[2, 0]] * 6)
    np.testing.assert_allclose(steps.position[:, 0], 2 * steps.time)
    assert find_links(paths, max_gap=36).sum() == 7


def test_a_slow_instrument_is_judged_by_its_own_rate():
    paths = paths_of(np.arange(60), np.arange(0, 60, 6))
    assert find_links(paths).sum() == 59 + 9


def test_longer_steps_do_not_cross_gaps_either():
    paths = paths_of(np.r_[0:9, 20:29])
    steps = make_steps(paths, find_links(paths), min_step=4)
    assert steps.start.tolist() == [0, 4, 20, 24]
    assert steps.span.tolist() == [4] * 4


@pytest.mark.parametrize(("noise", "shortest", "longest"), [(0.1, 1, 1), (10.0, 8, 128)])
def test_fixes_are_skipped_only_when_noise_hides_the_motion(noise, shortest, longest):
    paths = paths_of(np.arange(40_000))
    paths.position[:] += noise * np.random.default_rng(0).normal(size=(40_000, 2)).cumsum(axis=0)
    assert shortest <= make_steps(paths, find_links(paths)).median_span <= longest


def circling(*currents, noise=0.0, drift=0.0):
    """Four tracks with a fix in each unit of time, in currents given as (speed, frequency)."""
    time, random = np.arange(120.0), np.random.default_rng(0)
    place = sum(speed * np.exp(1j * rate * time) / (1j * rate) for speed, rate in currents) + drift * time
    places = np.tile(np.column_stack([place.real, place.imag]), (4, 1)) + noise * random.normal(size=(480, 2))
    track = np.repeat(np.arange(4), 120)
    paths = Paths(track, track, np.tile(time, 4), places)
    return paths, find_links(paths)


@pytest.mark.parametrize(
    "currents", [[(1, -2.2)], [(1, 2.2)], [(1, -0.7), (0.5, 0.7)], [(1, -3.03), (0.4, 3.03)], [(1, -1.2), (1, -2.4)]]
)
def test_turning_in_either_sense_is_found_and_not_taken_for_noise(currents):
    steps = make_steps(*circling(*currents, noise=0.05, drift=0.2))
    assert steps.median_span == 1
    found = sorted(peak.frequency for peak in find_turning(steps))
    assert found == pytest.approx(sorted(rate for _, rate in currents), rel=0.03)


def test_noise_does_not_turn():
    assert find_turning(make_steps(*circling((0, 1), noise=1, drift=0.5), min_step=1)) == []


def test_an_expected_frequency_is_preferred_to_its_alias():
    steps = make_steps(*circling((1, -4.0)), min_step=1)
    assert [peak.frequency for peak in find_turning(steps, expected=[-4.0])] == [-4.0]
    assert [peak.frequency for peak in find_turning(steps)] == pytest.approx([2 * np.pi - 4], rel=0.02)


@pytest.mark.parametrize("centre", [(10, 55), (179.9, -30), (-40, 89.9), (0, -90)])
def test_the_plane_keeps_bearings_and_lengths(centre):
    earth, random = pyproj.Geod(ellps="WGS84"), np.random.default_rng(0)
    lon, lat, _ = earth.fwd(*np.tile(centre, (200, 1)).T, random.uniform(0, 360, 200), random.uniform(0, 1.4e6, 200))
    plane, bearing = LocalPlane(lon, lat), random.uniform(0, 360, 200)
    start, end = plane.project(lon, lat), plane.project(*earth.fwd(lon, lat, bearing, np.ones(200))[:2])
    move = (end - start) / plane.scale_factor(start)[:, None]
    east, north = to_compass(move, np.zeros((200, 2, 2)), plane.north(lon, lat))[0].T
    np.testing.assert_allclose(east + 1j * north, 1j * np.exp(-1j * np.radians(bearing)), atol=1e-3)


def test_variances_turn_with_the_axes():
    _, variance = to_compass(np.zeros((1, 2)), np.diag([4.0, 1.0])[None], north=np.array([[1.0, 0.0]]))
    assert variance.tolist() == [[1.0, 4.0]]


@pytest.mark.parametrize(("lon", "lat"), [([0, 28], [0, 0]), ([0, 180], [0, 0]), ([0, 120, -120], [70, 70, 70])])
def test_tracks_too_far_apart_are_refused(lon, lat):
    with pytest.raises(LagtorchError, match="(?s)3,000 km.*region="):
        LocalPlane(np.array(lon, float), np.array(lat, float))


def steps_of(*rows):
    """From rows of track, start, end, x, y, u, v."""
    table = np.array(rows, float)
    return DrifterSteps(table[:, 0].astype(int), table[:, 1], table[:, 2], table[:, 3:5], table[:, 5:])


def test_baselines_by_hand():
    given = steps_of([0, 0, 1, 1, 0, 1, 0], [1, 0.2, 0.9, 0, 2, 6, 5], [1, 0.9, 2, 0, 0.1, 99, 99])
    found, distance = baselines(given, steps_of([2, 0, 1, 0, 0, 7, 7], [2, 5, 6, 0, 0, 7, 7]))
    np.testing.assert_allclose(found["mean"], [[3.5, 2.5], [0, 0]])
    np.testing.assert_allclose(found["inverse_distance"], [[2, 1], [0, 0]])
    assert distance.tolist() == [1, np.inf]
    assert not found["zero"].any()
    wrapped, _ = baselines(given, steps_of([2, 0, 1, 10, -20, 7, 7]), period=10)
    np.testing.assert_allclose(wrapped["inverse_distance"], [[2, 1]])


def test_whole_tracks_are_held_out_and_scored():
    def off_by_one(hidden, steps):
        assert set(steps.track) == set(hidden)
        return steps.velocity + [0.6, 0.8], np.full((len(steps), 2), 0.4**2)

    skill = hold_out(scattered_steps(20, 5), 0.2, 3, off_by_one).describe()
    assert (skill["tracks"], skill["steps"], skill["coverage_90"]) == (4, 20, 0.5)
    assert skill["rmse"]["model"] == pytest.approx(1)


def test_errors_are_grouped_by_the_distance_to_the_nearest_track():
    steps, distance = scattered_steps(10, 5), np.append(np.arange(40.0)[::-1], [np.inf] * 10)
    predictions = {"model": steps.velocity + np.where(distance < 20, 1.0, 2.0)[:, None] * [1, 0]}
    skill = HeldOut(np.arange(10), steps, predictions, None, distance).describe()
    assert skill["steps_alone"] == 10
    assert [group["distance"] for group in skill["by_distance"]] == [9.5, 29.5]
    assert [group["rmse"]["model"] for group in skill["by_distance"]] == pytest.approx([1, 2])
