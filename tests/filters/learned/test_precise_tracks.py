"""More precise tracks must never make a learned filter worse."""

import pytest

import lagtorch


def scores(name, noises, **problem):
    """The tracer noise changes the tracks, and leaves the true flow alone."""
    twins = [lagtorch.simulate("regime2", seed=1000, tracer_noise=noise, **problem) for noise in noises]
    posteriors = [
        lagtorch.run_filter(name, twin.tracks, twin.basis, at=twin.scored_times, device="cpu") for twin in twins
    ]
    return [lagtorch.score(*pair).mean(numeric_only=True) for pair in zip(posteriors, twins, strict=True)]


def test_the_swept_filter_gains_from_precise_tracks_and_stays_honest():
    noisy, precise = scores("lsm_swept", [0.03, 0.001], duration=50, dt=0.002)
    assert precise.rmse < noisy.rmse
    assert 0.6 < precise.nees < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lsm", "lsm_ml", "lsm_swept"])
def test_the_error_falls_with_the_tracer_noise(name):
    errors = [each.rmse for each in scores(name, [0.25, 0.03, 0.001], duration=200, seeds=3)]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("lsm", 0.5), ("lsm_swept", 0.3)])
def test_learning_from_sparse_fixes(name, most):
    noisy, precise = scores(name, [0.25, 0.01], fix_interval=0.2, fix_error=0.05, seeds=2)
    assert precise.rmse < noisy.rmse < most
