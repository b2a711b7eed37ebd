"""How a flow is observed: sparse, noisy and lost fixes, short lives, and where tracers are released."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import lagtorch
from tests.models import small_model

SHORT = {"duration": 6, "dt": 0.01}


def simulate(tracers=4, **settings):
    return lagtorch.simulate(small_model(), tracers, **SHORT | settings)


@pytest.mark.parametrize(
    "settings",
    [{"fix_interval": 0.2}, {"fix_error": 0.01}, {"fix_loss": 0.3}, {"lifetime": 1}, {"release": "cluster"}],
)
def test_the_flow_of_a_seed_does_not_depend_on_how_it_is_observed(settings):
    assert torch.equal(simulate(**settings).states, simulate().states)


def test_sparse_fixes_are_some_of_the_dense_ones():
    dense, sparse = simulate(), simulate(fix_interval=0.25)
    assert torch.equal(sparse.tracks.positions, dense.tracks.positions[:, ::25])
    assert torch.equal(sparse.tracks.times, dense.tracks.times[::25])
    assert sparse.fingerprints == dense.fingerprints


def test_fixes_have_the_stated_error_and_losses():
    exact, spoilt = simulate(50), simulate(50, fix_error=0.02, fix_loss=0.3)
    errors = (spoilt.tracks.positions - exact.tracks.positions)[0].numpy()
    lost = np.isnan(errors[..., 0])
    assert np.nanstd(errors) == pytest.approx(0.02, rel=0.02)
    assert lost.mean() == pytest.approx(0.3, abs=0.01)
    assert (lost[:, 1:] & lost[:, :-1]).mean() == pytest.approx(0.09, abs=0.01)
    assert spoilt.tracks.error == 0.02


def test_fixes_that_are_mostly_error_get_a_warning_with_a_better_interval():
    with pytest.warns(UserWarning, match="outweighs the tracers' diffusion.* about 0.32 apart"):
        simulate(fix_error=0.1)


def test_lives_are_exponential():
    replacements = simulate(5000, lifetime=2, dt=0.05).tracks.identities[0, -1].double()
    expected = 120 * (1 - math.exp(-0.05 / 2))  # each of the steps ends a life with this chance
    assert replacements.mean() == pytest.approx(expected, rel=0.03)
    assert replacements.var() == pytest.approx(expected, rel=0.1)


def test_a_new_tracer_is_never_joined_to_the_old_one():
    tracks = simulate(20, lifetime=0.5, fix_loss=0.2).tracks
    assert np.nanmax(tracks.positions.diff(dim=1).abs()) > 2
    assert tracks.displacements(0, tracks.steps).moves.abs().max() < 1


def test_figures_get_a_break_where_a_tracer_is_replaced():
    twin = simulate(20, lifetime=1)
    paths = twin.paths_at(twin.problem.frames)
    assert paths.isnan().any()
    assert np.nanmax(paths.diff(dim=1).abs()) < 1.5


def test_tracers_are_released_where_they_are_asked_for(tmp_path):
    def starts(release, tracers=200):
        return simulate(tracers, release=release, dt=0.5).tracks.positions[0, 0].numpy()

    assert np.abs(starts("cluster") - math.pi).max() < 1.2
    assert (starts("line")[:, 1] == math.pi).all()
    assert np.ptp(starts("line")[:, 0]) > 6
    table = pd.DataFrame({"y": [2.0, 4.0], "x": [1.0, 3.0]})
    table.to_csv(tmp_path / "places.csv", index=False)
    for release in (table, tmp_path / "places.csv", [[1, 2], [3, 4]]):
        assert starts(release, 2).tolist() == [[1, 2], [3, 4]]


def test_memory_follows_the_fixes_and_not_the_steps():
    simulate()
    tracemalloc.start()
    simulate(20, dt=0.00001, fix_interval=0.5)  # every step would take 190 MB
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fix_interval": 0.015}, "multiple of dt=0.01, such as 0.01 or 0.02"),
        ({"fix_interval": 0.001}, "multiple of dt"),
        ({"fix_interval": 7}, "no tracer is seen twice"),
        ({"fix_error": -1}, "fix_error"),
        ({"fix_loss": 1}, "lose every fix"),
        ({"lifetime": 0.1, "fix_interval": 0.5}, "shorter than the 0.5 between fixes"),
        ({"release": [[1, 1], [7, 1], [1, 1], [1, 1]]}, r"Place 2 .*\(7, 1\), is outside the square"),
        ({"release": [[1, 1]]}, "1 places, and there are 4 tracers"),
        ({"release": "clutser"}, "uniform, cluster, line"),
        ({"lead": 0.015}, "lead=0.015 must be a multiple"),
        ({"training": "other"}, "same, separate"),
        ({"assumed": {"tracer_noise": 0}}, "assumed.tracer_noise"),
    ],
)
def test_a_value_that_cannot_work_is_refused_with_the_cause(settings, message):
    with pytest.raises(lagtorch.LagtorchError, match=message):
        lagtorch.run_benchmark(small_model(), "exact", tracers=4, **SHORT | settings)


def test_a_flow_object_keeps_the_protocol_of_its_file():
    by_object = lagtorch.simulate(lagtorch.make_flow("regime2"), duration=5)
    assert by_object.problem.dt == 0.001
    assert by_object.fingerprints == lagtorch.simulate("regime2", duration=5).fingerprints


def test_setting_an_option_on_a_flow_takes_effect_or_raises():
    def truth(flow):
        return lagtorch.simulate(flow, **SHORT).fingerprints

    flow = lagtorch.make_flow("regime2")
    flow.beta = 1
    assert truth(flow) == truth(lagtorch.make_flow("regime2", beta=1)) != truth("regime2")
    linear = small_model()
    before = truth(linear)
    linear.damping = 3
    assert truth(linear) == truth(small_model().replace(damping=3)) != before
    for built_in, name in ((flow, "betta"), (flow, "dt"), (linear, "max_wavenumber")):
        with pytest.raises(lagtorch.LagtorchError, match=f"Setting {name} .* no effect"):
            setattr(built_in, name, 1)
