import pytest
import torch

import lagtorch
from lagtorch.filters.neural.filter import OWN_WEIGHTS
from lagtorch.filters.neural.grid import USUAL_WAVENUMBER, Grid, amplitudes_of, states_of
from lagtorch.filters.weights import read_weights
from tests.experiments.recorded_scores import TINY_WEIGHTS
from tests.training.small import TURBULENT, tiny_turbulence


@pytest.fixture(scope="module")
def twin():
    return lagtorch.simulate(tiny_turbulence(), seed=1000, seeds=2, **TURBULENT)


def run(tracks, **arguments):
    filter = lagtorch.make_filter("neural", weights=TINY_WEIGHTS)
    with torch.no_grad():
        return lagtorch.run_filter(filter, tracks, tiny_turbulence(), **arguments)


def test_the_images_are_the_velocity_and_the_vorticity_of_each_layer(twin):
    basis = twin.basis
    states = twin.states[:, -1]
    grid = Grid(basis, states)
    images = grid.images(amplitudes_of(states)).unflatten(1, (2, 3))
    side = images.shape[-1]
    k = torch.fft.fftfreq(side, 1 / side, dtype=states.dtype)
    for layer in (0, 1):
        velocity = basis.grid_velocity(states, (side, side), layer)
        u, v = torch.fft.fft2(velocity).unbind(1)
        vorticity = torch.fft.ifft2(1j * k * v - 1j * k[:, None] * u).real
        assert torch.allclose(images[:, layer, :2], velocity)
        assert torch.allclose(images[:, layer, 2] * USUAL_WAVENUMBER, vorticity)
    assert torch.allclose(states_of(grid.amplitudes(images.flatten(1, 2))), states)


def test_an_estimate_uses_no_later_fix_and_no_other_run(twin):
    times = [0.0, 1.0, 1.1, 3.0]
    whole = run(twin.tracks, at=times, backend="torch")
    positions = twin.tracks.positions[:1].clone()
    positions[:, 6:] += 0.05 * torch.arange(len(positions[0, 6:]))[:, None, None]  # from t = 1.2 on
    changed = run(lagtorch.Tracks(twin.tracks.times, positions, 0.1, error=0.01, wrapped=False), at=times)
    assert torch.allclose(changed.mean[0, :3], whole.mean[0, :3], atol=1e-9)
    assert not torch.allclose(changed.mean[0, 3], whole.mean[0, 3], atol=1e-4)
    assert (whole.variance > 0).all() and whole.variance.isfinite().all()


def test_between_fixes_the_estimate_is_a_forecast_of_the_equations(twin):
    at_fix, later = run(twin.tracks, at=[1.0, 1.1]).mean.unbind(1)
    assert torch.allclose(later, tiny_turbulence().carry(at_fix, at_fix.new_zeros(2, 0, 2), 0.05, 2)[0])


def test_it_starts_from_a_given_state(twin):
    assert torch.equal(run(twin.tracks, at=[0.0], initial=twin.states[:, 0]).mean[:, 0], twin.states[:, 0])


@pytest.mark.filterwarnings("ignore:neural was trained with")
def test_a_tracer_whose_fixes_are_all_lost_changes_nothing(twin):
    times, positions = twin.tracks.times, twin.tracks.positions
    with_lost = torch.cat([positions, torch.full_like(positions[:, :, :1], torch.nan)], 2)
    plain, padded = (run(lagtorch.Tracks(times, each, 0.1, error=0.01), at=[2.0]) for each in (positions, with_lost))
    assert torch.allclose(plain.mean, padded.mean, atol=1e-9)
    assert torch.allclose(plain.variance, padded.variance)


@pytest.mark.parametrize(
    ("flow", "settings", "message"),
    [
        ("regime2", {}, "made for two-layer turbulence"),
        ("qg_fine", {}, "fit viscosity=1e-09, and here it is 2e-10"),
        ("qg", {"assumed": {"drag": 5.4}}, "fit drag=9, and here it is 5.4"),
    ],
)
def test_what_the_weights_do_not_fit_is_refused(flow, settings, message):
    with pytest.raises(lagtorch.LagtorchError, match=message):
        lagtorch.run_benchmark(flow, "neural", tracers=64, **settings)


def test_fixes_that_the_weights_do_not_fit_are_refused(twin):
    thinned = lagtorch.Tracks(twin.tracks.times[::2], twin.tracks.positions[:, ::2], 0.1, error=0.01)
    with pytest.raises(lagtorch.LagtorchError, match="fit fix_interval=0.2, and here it is 0.4"):
        run(thinned)


def test_another_design_needs_other_weights():
    with pytest.raises(lagtorch.LagtorchError, match="trained with width=4, not 8"):
        lagtorch.make_filter("neural", weights=TINY_WEIGHTS, width=8)
    with pytest.raises(lagtorch.LagtorchError, match="has no weights for a network"):
        lagtorch.run_benchmark("qg", lagtorch.make_filter("neural", width=8))


def test_an_unusual_number_of_tracers_gets_a_warning():
    twin = lagtorch.simulate(tiny_turbulence(), **TURBULENT | {"tracers": 9})
    with pytest.warns(UserWarning, match="trained with 4 tracers"):
        run(twin.tracks, at=[0.2])


def test_the_packages_weights_are_small_and_were_trained_for_both_experiments():
    assert OWN_WEIGHTS.stat().st_size < 2_000_000
    experiments = read_weights(OWN_WEIGHTS).training["experiments"]
    assert [(each["experiment"], each["tracers"]) for each in experiments] == [("qg", 128), ("few_tracers", 64)]


@pytest.mark.slow
def test_the_packages_weights_are_good_cheap_and_honest_on_qg():
    scores = lagtorch.run_benchmark("qg", "neural")
    assert scores.rmse.mean() < 0.30
    assert scores.model_runs.max() < 12
    assert 0.8 < scores.spread_skill.mean() < 1.25


@pytest.mark.slow
def test_the_packages_weights_bear_lost_fixes_and_new_tracers():
    (scores,) = lagtorch.run_benchmark("qg", "neural", seeds=1, fix_loss=0.1, lifetime=2, lead=0.2).to_dict("records")
    assert scores["rmse"] < scores["rmse_forecast"] < 0.6


@pytest.mark.slow
def test_a_short_training_from_nothing_follows_qg():
    trained = lagtorch.train("neural", "qg", updates=200, streams=2, validations=0, progress=False)
    assert "then" not in trained.trained_on
    assert lagtorch.run_benchmark("qg", trained, seeds=1).rmse.mean() < 0.40
