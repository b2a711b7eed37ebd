"""Starting a filter from given members or a given estimate, and refusing a record that is too short for it."""

import numpy as np
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import lagtorch
from lagtorch import Ensemble, Estimate, LagtorchError, Tracks, make_filter, run_filter
from tests.models import condition_densely, ragged_tracks, small_model

MODEL = small_model()
SIZE = MODEL.basis.size
TRACKS = ragged_tracks(batch=2)


def normals(*shape):
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


def small(name):
    options = {"enkbf": {"members": 6}, "denkf": {"members": 6, "dt": 0.05}, "lsm": {"rounds": 1}}
    return make_filter(name, **options.get(name, {}))


def start_of(name, initial, **options):
    return run_filter(small(name), TRACKS, MODEL, at=[0], initial=initial, **options)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("name", ["exact", "ekf", "diagonal", "constant", "smoother"])
def test_a_run_that_goes_on_from_its_last_estimate_equals_an_unbroken_one(name, backend):
    flow = lagtorch.make_flow("regime2") if name == "ekf" else MODEL
    times = 0.01 * np.arange(9)
    positions = (0.03 * normals(2, 9, 3, 2)).cumsum(1) + normals(3, 2)
    whole, early, late = (Tracks(times[rows], positions[:, rows]) for rows in (slice(9), slice(5), slice(4, 9)))
    first = run_filter("exact" if name == "smoother" else name, early, flow, backend=backend)
    second = run_filter(name, late, flow, initial=first.at(-1), backend=backend)
    unbroken = run_filter(name, whole, flow, at=times[4:], backend=backend)
    for field in ("mean", "covariance", "variance"):
        assert_close(getattr(second, field), getattr(unbroken, field))
    if name == "exact":
        assert_close(first.log_likelihood[:, -1] + second.log_likelihood[:, -1], unbroken.log_likelihood[:, -1])


def test_the_smoother_from_a_given_start_is_the_dense_answer_reweighted_to_that_start():
    tracks = TRACKS.select(slice(0, 1))
    mean, covariance, _ = condition_densely(MODEL, tracks, tracks.steps)
    usual_mean, usual_covariance = (part.numpy() for part in MODEL.equilibrium())
    given_mean = normals(SIZE).numpy()
    given_variance = np.linspace(0.05, 0.2, SIZE)
    precisions = np.linalg.inv(covariance[:SIZE, :SIZE]), np.diag(1 / given_variance), -np.linalg.inv(usual_covariance)
    shift = sum(
        precision @ centre for precision, centre in zip(precisions, (mean[0], given_mean, usual_mean), strict=True)
    )
    found = run_filter("smoother", tracks, MODEL, initial=Estimate(given_mean, variance=given_variance))
    assert_close(found.covariance[0, 0].numpy(), np.linalg.inv(sum(precisions)))
    assert_close(found.mean[0, 0].numpy(), np.linalg.solve(sum(precisions), shift))


@pytest.mark.parametrize("name", ["denkf", "enkbf"])
@pytest.mark.parametrize("wrap", [torch.clone, torch.Tensor.numpy, Ensemble, lambda members: Ensemble(members.numpy())])
@pytest.mark.parametrize("shape", [(6, SIZE), (1, 6, SIZE), (2, 6, SIZE)])
def test_given_members_are_the_first_members(name, wrap, shape):
    found = start_of(name, wrap(normals(*shape)), keep_members=True)
    assert_close(found.ensemble[:, 0], normals(*shape).expand(2, 6, SIZE), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["denkf", "enkbf", "exact", "random", "diagonal", "constant", "ekf"])
@pytest.mark.parametrize("shape", [(SIZE,), (2, SIZE)])
def test_a_mean_alone_gets_the_usual_spread(name, shape):
    found = start_of(name, normals(*shape))
    usual = start_of(name, None)
    assert_close(found.mean[:, 0], normals(*shape).expand(2, SIZE))
    assert_close((found.covariance, found.variance), (usual.covariance, usual.variance))


@pytest.mark.parametrize("name", ["lsm", "lsm_ml", "lsm_swept"])
def test_a_filter_that_learns_starts_from_it_and_learns_the_same(name):
    twin = lagtorch.simulate(MODEL, 3, duration=5, dt=0.05)
    filter = make_filter(name, rounds=1, interval=0.05)
    given = Estimate(normals(SIZE), 0.1 * torch.eye(SIZE))
    usual, found = (run_filter(filter, twin.tracks, MODEL, at=[0], initial=start) for start in (None, given))
    assert_close((found.mean[0, 0], found.covariance[0, 0].float()), given[:2])
    assert_close(found.equilibrium, usual.equilibrium)


def test_a_filter_without_members_takes_their_moments():
    members = normals(20, SIZE)
    assert_close(start_of("exact", Ensemble(members)).covariance[1, 0], members.T.cov())
    assert_close(start_of("diagonal", Ensemble(members)).variance[1, 0], members.var(0))


@pytest.mark.parametrize("rank", [0, 3, SIZE])
def test_members_are_drawn_with_a_given_covariance_even_a_singular_one(rank):
    root = normals(SIZE, rank)
    given = Estimate(normals(SIZE), root @ root.T)
    found = run_filter(make_filter("denkf", members=4000), TRACKS, MODEL, at=[0], initial=given)
    assert_close(found.mean[0, 0], given.mean)
    error = (2 / 4000) ** 0.5 * float(given.covariance.max())
    assert_close(found.covariance[0, 0], given.covariance, rtol=0, atol=scipy.stats.norm.isf(1e-7) * error + 1e-12)


@pytest.mark.parametrize("name", ["denkf", "enkbf", "exact", "diagonal", "ekf", "smoother"])
@pytest.mark.parametrize("kind", ["members", "estimate"])
def test_gradients_reach_the_start(name, kind):
    members = normals(6, SIZE)

    def loss(scale):
        scaled = Ensemble(scale * members)
        initial = scaled if kind == "members" else Estimate(scaled.mean, scale * (1 + torch.eye(SIZE).double()))
        return run_filter(small(name), TRACKS, MODEL, at=TRACKS.times[-2:], initial=initial).mean.square().sum()

    scale = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(scale), scale)
    with torch.no_grad():
        assert_close(gradient, (loss(scale + 1e-5) - loss(scale - 1e-5)) / 2e-5, rtol=1e-5, atol=1e-7)


class Persistence:
    knows = "modes"

    def init(self, context):
        return context.initial or Estimate(context.zeros(SIZE))

    def step(self, state, observation):
        return Estimate(state.mean.add_(1))


class Deaf(Persistence):
    def init(self, context):
        return Estimate(context.zeros(SIZE))

    def check_record(self, intervals):
        if intervals < 5:
            raise LagtorchError(f"{intervals} are too few")


def test_a_users_filter_reads_a_copy_in_the_runs_precision():
    given = normals(2, SIZE)
    found = run_filter(Persistence(), TRACKS, MODEL, initial=given, dtype="float32")
    assert_close(found.mean[:, 0], given.float())
    run_filter(Persistence(), TRACKS, MODEL, initial=given)
    assert_close(given, normals(2, SIZE))


def test_a_start_moves_to_the_runs_device(gpu):
    found = start_of("denkf", normals(6, SIZE), device="cuda")
    assert found.ensemble.device.type == gpu.type
    assert_close(found.ensemble[0, 0].cpu(), normals(6, SIZE))


@pytest.mark.parametrize(
    ("filter", "initial", "message"),
    [
        (Deaf(), normals(SIZE), "Deaf cannot start from `initial`.*context.initial"),
        ("climatology", normals(SIZE), "Climatology cannot start from `initial`"),
        ("constant", Estimate(normals(SIZE), torch.eye(SIZE)), "holds its variances fixed"),
        ("denkf", normals(2, 5, SIZE), "initial has 5 members, and the filter has 6"),
        ("enkbf", Ensemble(normals(5, SIZE)), "initial has 5 members, and the filter has 6"),
        ("denkf", normals(5, SIZE), "5 rows, which can be neither the means of 2 run.* nor the filter's 6 members"),
        (make_filter("denkf", members=2), normals(2, SIZE), "either the means of 2 run.* or the filter's 2 members"),
        ("denkf", normals(3, 6, SIZE), r"must be \[E, 8\] or \[2, E, 8\].*not \[3, 6, 8\]"),
        ("exact", normals(7), r"mean must be \[8\] or \[2, 8\]"),
        ("exact", Estimate(normals(SIZE), normals(SIZE)), r"covariance must be \[8, 8\]"),
        ("exact", Estimate(normals(SIZE), -torch.eye(SIZE)), "not positive"),
        ("exact", Estimate(normals(SIZE), variance=-np.ones(SIZE)), "negative"),
        ("exact", normals(2, SIZE) / torch.tensor([[1], [0]]), "run 1 has NaN or infinity"),
        ("exact", Ensemble(normals(1, SIZE)), "at least 2 members"),
        ("exact", np.ones(SIZE, complex), "must be real"),
        ("exact", "mean.npy", r"such as posterior.at\(-1\), not str"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(filter, initial, message):
    with pytest.raises(LagtorchError, match=message):
        run_filter(small(filter) if isinstance(filter, str) else filter, TRACKS, MODEL, initial=initial)


def test_a_record_that_is_too_short_is_refused_before_any_work(monkeypatch):
    long_window = make_filter("denkf", passes=1, window=7)
    with pytest.raises(LagtorchError, match="window=7 is longer than the record's 6 interval"):
        run_filter(long_window, TRACKS, MODEL)
    with pytest.raises(LagtorchError, match="4 are too few"):
        run_filter(Deaf(), ragged_tracks(steps=4), MODEL)
    monkeypatch.setattr("lagtorch.experiments.run.simulate_twin", pytest.fail)
    with pytest.raises(LagtorchError, match="window=7 is longer than the record's 5 interval"):
        lagtorch.run_benchmark("regime2", {"long": long_window}, duration=5, fix_interval=1)


def test_the_trial_of_a_users_filter_is_no_record():
    class Patient(Persistence):
        def check_record(self, intervals):
            assert intervals == 100

    table = lagtorch.run_benchmark(MODEL, {"patient": Patient()}, seeds=1, duration=5, dt=0.05)
    assert len(table) == 1
