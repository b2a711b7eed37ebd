"""The whole map, and its error bars, in currents that are known everywhere."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.known_currents import NAMES, score_derivatives, score_survey
from lagtorch import assimilate_tracks

CASES = Path(__file__).parents[2] / "fixtures" / "estimates"


@pytest.mark.parametrize("name", ["inertial", pytest.param("slow_eddies", marks=pytest.mark.slow)])
def test_the_error_is_small_and_the_intervals_hold(name):
    points = assimilate_tracks(CASES / f"{name}.csv", points=CASES / f"{name}.points.csv", grid=2, holdout=0).points
    error = points[["u", "v"]].to_numpy() - points[["u_true", "v_true"]].to_numpy(float)
    assert np.sqrt((error**2).sum(axis=1).mean()) < 0.025
    assert 0.85 <= np.mean(np.abs(error) <= 1.645 * points[["u_std", "v_std"]].to_numpy()) <= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_intervals_hold_near_the_tracks_and_far_from_them(name):
    scores = score_survey(name, seed=0)
    assert scores["error"] < 0.8 * scores["zero"]
    assert 0.85 <= scores["covered"] <= 0.95
    assert all(0.8 <= scores[third] <= 0.97 for third in ("near", "middle", "far"))
    if name in ("eddies", "jet", "qg"):
        assert 0.85 <= scores["fastest"] <= 0.95


@pytest.mark.slow
def test_vorticity_and_divergence_lie_within_their_intervals():
    vorticity, divergence = score_derivatives("eddies", seed=0).values()
    assert vorticity["error"] < 0.7 * vorticity["zero"]
    assert 0.85 <= vorticity["covered"] <= 0.95
    # These eddies have no divergence at all, which no interval around a small estimate should miss often.
    assert divergence["error"] < 0.05 * vorticity["zero"]
    assert divergence["covered"] >= 0.85
