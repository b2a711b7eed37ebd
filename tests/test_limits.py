"""Work that cannot fit or end is refused. The free memory is mocked, so that nothing large is ever asked for."""

import pytest

import lagtorch
from tests.models import ragged_tracks, small_model

SHORT = {"duration": 5, "dt": 0.01, "seeds": 1}


@pytest.fixture(autouse=True)
def _little_memory(monkeypatch):
    monkeypatch.setattr("lagtorch.machine.available_memory", lambda device: 1e8)


def test_seeds_that_fit_alone_are_refused_together():
    assert lagtorch.simulate("regime2", duration=20).tracks.batch == 1
    for seeds in (100, 10**12):
        with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*Lower seeds"):
            lagtorch.simulate("regime2", duration=20, seeds=seeds)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("etkf", {"members": 50_000}),
        ("etkf", {"members": 3000, "rotation": True}),  # only its E x E matrices are too large
        ("enkbf", {"members": 200_000}),
        ("particle", {"particles": 20_000}),
    ],
)
def test_too_many_members_are_refused_on_every_way_in(name, options):
    filter = lagtorch.make_filter(name, **options)
    with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*members.*particles"):
        lagtorch.run_filter(filter, ragged_tracks(4, dt=0.01), "regime2")
    with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*members.*particles"):
        lagtorch.run_benchmark("regime2", filter, **SHORT)


def test_results_that_do_not_fit_are_refused():
    tracks = ragged_tracks(1000, dt=0.01)
    flow = lagtorch.make_flow("gb", max_wavenumber=5)
    assert lagtorch.run_filter("exact", tracks, flow, at=tracks.times[:2], backend="torch").mean.isfinite().all()
    with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*1,001 times"):
        lagtorch.run_filter("exact", tracks, flow, at=tracks.times)
    with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*1,001 times"):
        lagtorch.smooth(flow, tracks, at=tracks.times)
    with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*Lower count"):
        lagtorch.sample(small_model(), tracks, count=10_000)


def test_learning_too_many_modes_is_refused():
    with pytest.raises(lagtorch.LagtorchError, match=r"GB of memory.*modes"):
        lagtorch.learn(lagtorch.make_flow("gb", max_wavenumber=16), ragged_tracks(4))


@pytest.mark.parametrize(
    ("flow", "filter", "settings", "cause"),
    [
        ({}, {}, {"lead": 1e7}, "Lower lead"),
        ({}, {}, {"dt": 1e-9, "fix_interval": 1.0}, "The truth .* raise dt"),
        ({}, {}, {"assumed": {"dt": 1e-10}}, "step of 1e-10"),
        ({}, {"dt": 1e-10}, {}, "step of 1e-10"),
        ({"max_wavenumber": 4, "spin_up": 1e8}, {}, {}, "Lower spin_up"),
    ],
)
def test_an_endless_benchmark_is_refused(monkeypatch, flow, filter, settings, cause):
    monkeypatch.setattr("lagtorch.machine.available_memory", lambda device: 1e15)
    monkeypatch.setattr("lagtorch.experiments.run.simulate_twin", lambda *_: pytest.fail("the run was begun"))
    subject = lagtorch.make_flow("qg", **flow) if flow else "regime2"
    with pytest.raises(lagtorch.LagtorchError, match=cause):
        lagtorch.run_benchmark(subject, lagtorch.make_filter("etkf", **filter), **SHORT | settings)


def test_an_endless_call_is_refused():
    tracks = ragged_tracks(4, dt=0.01)
    unspun = lagtorch.make_flow("qg", max_wavenumber=4, spin_up=1e8)
    for filter, flow in [
        (lagtorch.make_filter("etkf", dt=1e-13), "regime2"),
        (lagtorch.make_filter("particle", interval=1e-13), "regime2"),
        ("denkf", unspun),
    ]:
        with pytest.raises(lagtorch.LagtorchError, match="steps, and the limit"):
            lagtorch.run_filter(filter, tracks, flow)
    with pytest.raises(lagtorch.LagtorchError, match="Lower spin_up"):
        lagtorch.simulate(unspun)
