"""The path integrator, against closed forms."""

import numpy as np
import pytest

from lagtorch.drifters.paths import follow


def quickening_rotation(places, times):
    return times[..., None] * places[..., ::-1] * [-1, 1]


def eastward(places, times):
    return np.broadcast_to([1.0, 0.0], places.shape)


@pytest.mark.parametrize("lead", [1.5, -1.5])
def test_the_error_is_of_fourth_order_from_each_drifters_own_time(lead):
    times = np.array([0.0, 2.0])
    exact = np.exp(0.5j * ((times + lead) ** 2 - times**2))
    errors = []
    for step in (0.1, 0.05):
        drift = follow(quickening_rotation, [[1, 0], [1, 0]], times, np.array([0, lead]), step)
        assert drift.places[0].tolist() == [[1, 0], [1, 0]]
        errors.append(np.abs(drift.places[1] @ [1, 1j] - exact).max())
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.15)


def test_a_drifter_stops_before_a_spit_that_is_narrower_than_its_step():
    def is_land(places):
        return (np.abs(places[:, 0] - 2.55) < 0.1) & (places[:, 1] > 0)

    drift = follow(eastward, [[0, 1], [0, -1]], 0.0, np.array([2, 5]), 1.0, is_land=is_land, land_width=0.1)
    assert drift.stopped.tolist() == [[False, False], [True, False]]
    np.testing.assert_allclose(drift.places[1], [[2.4, 1], [5, -1]], atol=0.06)


def test_a_drifter_stops_for_good_where_the_field_ends():
    def velocity(places, times):
        assert np.isfinite(places).all()
        return np.where((places[..., :1] < 1.2) | (times[..., None] > 2), [1.0, 0.0], np.nan)

    drift = follow(velocity, [[0, 0], [-9, 0]], 0.0, np.array([4.0]), 0.5)
    np.testing.assert_allclose(drift.places[0], [[1, 0], [-5, 0]])
    assert drift.stopped.tolist() == [[True, False]]


def test_kicks_are_added_for_each_steps_signed_duration():
    drift = follow(eastward, np.zeros((3, 4, 2)), 0.0, np.array([-0.7, -2]), 0.5, kick=lambda step: np.array([0, step]))
    np.testing.assert_allclose(drift.places[:, 2, 3], [[-0.7, -0.7], [-2, -2]])
