"""The log-likelihood and the members that a posterior holds of an ensemble filter."""

import numpy as np
import pytest
import scipy.stats
from torch.testing import assert_close

import lagtorch
from lagtorch import LagtorchError, Tracks, make_filter, run_filter
from lagtorch.filters.ensemble.denkf import DEnKF
from tests.models import ragged_tracks, small_model

MODEL = small_model()


def spy(seen, **options):
    class Spy(DEnKF):
        analyses_tracers = False

        def analyse(self, ensemble, measurements):
            seen.append(measurements)
            return super().analyse(ensemble, measurements)

    return Spy(dt=0.05, **options)


@pytest.mark.parametrize("members", [4, 30])
@pytest.mark.parametrize("options", [{}, {"radius": 2.5, "inflation": 1.2}, {"shear": True}])
def test_the_log_likelihood_is_the_dense_density_of_the_fixes_that_arrived(members, options):
    tracks = ragged_tracks(tracers=5, batch=2)
    seen = []
    found = run_filter(spy(seen, members=members, **options), tracks, MODEL, backend="torch")
    arrived = tracks.positions.isfinite()
    has_earlier_fix = arrived.cumsum(1) > 1
    rows = tracks.fix_rows[1:]
    expected = np.zeros((2, 7))
    for row, measurements in zip(rows, seen, strict=True):
        for run in range(2):
            used = (arrived & has_earlier_fix)[run, row].flatten()
            predicted = measurements.predicted[run][:, used]
            taper = 1 if measurements.taper is None else measurements.taper[run][used][:, used]
            if used.any():
                covariance = predicted.T.cov() * taper + measurements.variance[run, used].diag()
                density = scipy.stats.multivariate_normal(predicted.mean(0), covariance)
                expected[run, row] = density.logpdf(measurements.observed[run, used])
    assert not arrived.all()
    assert_close(found.log_likelihood.numpy(), expected.cumsum(1))


@pytest.mark.parametrize("name", ["etkf", "enkf"])
def test_the_log_likelihood_of_many_members_is_that_of_the_exact_filter(name):
    twin = lagtorch.simulate(MODEL, 4, duration=5, dt=0.004, seed=1000, tracer_noise=0.1)
    tracks = Tracks(twin.tracks.times[:21], twin.tracks.positions[:, :21], 0.1)
    exact = run_filter("exact", tracks, MODEL).log_likelihood
    at_rest = scipy.stats.norm(0, 0.1 * 0.004**0.5).logpdf(tracks.positions.diff(dim=1)).sum()
    found = run_filter(make_filter(name, members=4000, dt=0.004), tracks, MODEL).log_likelihood
    # Sampling, and Heun's rule against Euler's, may cost a small share of all that the model explains.
    assert_close(found, exact, rtol=0, atol=0.02 * float(exact[0, -1] - at_rest))


def test_a_smoother_gives_the_likelihood_up_to_each_time_and_not_up_to_its_lag():
    tracks = ragged_tracks()
    filtered, smoothed = (run_filter(make_filter(name, members=8, dt=0.05), tracks, MODEL) for name in ("enkf", "enks"))
    assert_close(smoothed.log_likelihood, filtered.log_likelihood)


def test_a_benchmark_does_not_compute_the_likelihood(monkeypatch):
    monkeypatch.setattr("lagtorch.filters.ensemble.cycle.log_density", None)
    filter = make_filter("denkf", members=8)
    table = lagtorch.run_benchmark(MODEL, filter, seeds=1, duration=5, dt=0.1, fix_interval=0.5)
    assert table.status.tolist() == ["ok"]


@pytest.mark.parametrize(("name", "by_default"), [("denkf", True), ("enkbf", False)])
def test_members_are_kept_or_dropped_on_request(name, by_default):
    filter = make_filter(name, members=12)
    tracks = ragged_tracks(batch=2)
    usual, kept, dropped = (run_filter(filter, tracks, MODEL, keep_members=keep) for keep in (None, True, False))
    assert (usual.ensemble is not None) == by_default
    assert dropped.ensemble is None and dropped.members == 12
    assert_close(kept.ensemble.mean(2), usual.mean)
    assert_close(kept.ensemble[1, -1].T.cov(), usual.covariance[1, -1])
    for field in ("mean", "covariance", "log_likelihood"):
        assert_close(getattr(dropped, field), getattr(usual, field))


def test_members_cannot_be_asked_of_a_filter_that_has_none():
    with pytest.raises(LagtorchError, match="ExactFilter gives none"):
        run_filter("exact", ragged_tracks(), MODEL, keep_members=True)
    with pytest.raises(LagtorchError, match="keep_members"):
        run_filter("denkf", ragged_tracks(), MODEL, keep_members="no")
